"""What a model's input is, for an export: an image, tokens, or other numbers."""

import keras
import numpy as np

from keras_sharedbasis.config.metadata import Pixels
from keras_sharedbasis.data.calibration import fits_range
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs
from keras_sharedbasis.graph.signature import NORMALIZATIONS, Signature
from keras_sharedbasis.graph.steps import as_functional

TOKEN_TYPES = ("int32", "int64")

# What stands in for a size that the model leaves open.
_ANY_SIDE, _ANY_VOLUME_SIDE = 224, 32
# Of the range from black to white: how far images may overshoot it, and the least that they reach.
_OVERSHOOT, _DIMMEST = 0.25, 0.125


def black_and_white(pixels: Pixels) -> tuple[float, float]:
    """The least and the greatest value of an image in this range."""
    mean, deviation = map(np.array, NORMALIZATIONS[pixels])
    return float(min(-mean / deviation)), float(max((255 - mean) / deviation))


def fills_range(low: float, high: float, signature: Signature) -> bool:
    """Whether inputs with these extremes are pixels, and not, say, a spectrogram's energies."""
    black, white = black_and_white(signature.pixels)
    reach = (high - black) / (white - black)
    if not fits_range(low, high, signature.pixels) or reach > 1 + _OVERSHOOT:
        return False
    return signature.pixels_known or reach >= _DIMMEST


def sample_inputs(model: keras.Model, signature: Signature) -> np.ndarray:
    """Two random inputs, to check and time a file on when the user has given none."""
    side = _ANY_VOLUME_SIDE if len(signature.shape) > 3 else _ANY_SIDE
    shape = tuple(size or side for size in signature.shape)
    return made_up_inputs(as_functional(model), [shape], 2)[0]


def resizing_of(signature: Signature) -> str:
    """How an app is to bring an image to the model's size."""
    method = f"{signature.interpolation} interpolation"
    if signature.preprocessing.resize == "squeeze":
        return f"squeeze the whole image to the input's size, with {method}"
    crop = f"crop the centre ({signature.crop_fraction:.1%} of the short side), with {method}"
    return crop if signature.preprocessing.resize else f"not known; assumed to {crop}"


def pixels_of(signature: Signature) -> str:
    """The real values that an app is to make of an image."""
    colours = "BGR" if signature.pixels == "caffe" else "RGB"
    if signature.channels == 1:
        colours = "gray"
    text = f"{colours} in {signature.pixels}"
    if signature.pixels in ("torch", "caffe"):
        mean, deviation = NORMALIZATIONS[signature.pixels]
        text = f"{colours} in 0..255, less {mean}, divided by {deviation}"
    return text if signature.pixels_known else f"not known; assumed to be {text}"
