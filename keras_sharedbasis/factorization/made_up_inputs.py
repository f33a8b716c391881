"""Inputs for a model when the user has given none."""

import dataclasses
from collections.abc import Sequence

import keras
import numpy as np

from keras_sharedbasis.graph.image_inputs import takes_images
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import call_on_inputs
from keras_sharedbasis.kernels.geometry import Sizes
from keras_sharedbasis.utils.errors import UserError, first_line

_FREE_SIZES = (64, 224, 16, 8)  # tried in turn, for the axes that a model leaves open


def working_shapes(model: keras.Model) -> list[Sizes]:
    """A shape for each input of a functional model, without the batch, on which it runs."""
    declared = [tensor.shape[1:] for tensor in model.inputs]
    if not any(None in shape for shape in declared):
        return declared
    for free in _FREE_SIZES:
        shapes = [tuple(size or free for size in shape) for shape in declared]
        try:
            call_on_inputs(model, made_up_inputs(model, shapes, 2), training=False)
        except Exception as error:  # from any of the user's layers
            reason = first_line(error)
        else:
            return shapes
    raise UserError(
        f'Model "{model.name}" takes any size, and ran on none of {_FREE_SIZES} ({reason}). '
        "Give calibration_images, or build it for one size."
    )


def made_up_inputs(model: keras.Model, shapes: Sequence[Sizes], count: int) -> list[np.ndarray]:
    """A batch for each input: smooth images if it shows their range, token ids, or else noise."""
    rng = np.random.default_rng(0)
    if takes_known_images(model):
        signature = dataclasses.replace(signature_of(model), shape=shapes[0])
        images = signature.prepare(_smooth_images(count, signature.size, rng))
        return [keras.ops.convert_to_numpy(images)]
    tables = [a.input_dim for a in inner_layers(model) if isinstance(a, keras.layers.Embedding)]
    batches = []
    for shape, tensor in zip(shapes, model.inputs, strict=True):
        if "float" not in tensor.dtype or (tables and len(shape) <= 1):
            values = rng.integers(min(tables, default=2), size=(count, *shape))
        else:
            values = rng.standard_normal((count, *shape))  # type: ignore[assignment]
        batches.append(values.astype(tensor.dtype))
    return batches


def takes_known_images(model: keras.Model) -> bool:
    """Whether its one input is an image, in a range that it shows."""
    if len(model.inputs) != 1:
        return False
    signature = signature_of(model)
    return signature.pixels_known and takes_images(model, signature)


def _smooth_images(count: int, size: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Noise whose amplitude falls with its frequency, as that of photographs does."""
    noise = rng.standard_normal((count, *size, 1)) + 0.4 * rng.standard_normal((count, *size, 3))
    frequencies = np.hypot(np.fft.fftfreq(size[0])[:, None], np.fft.fftfreq(size[1]))
    amplitudes = 1 / (frequencies[..., None] + 1 / max(size))
    images = np.fft.ifft2(np.fft.fft2(noise, axes=(1, 2)) * amplitudes, axes=(1, 2)).real
    return (120 + 60 * images / images.std()).clip(0, 255).astype("uint8")
