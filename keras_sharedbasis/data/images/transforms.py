"""From an image to a model's input. Evaluation resizes with Pillow, as the authors' code does."""

import math
from collections.abc import Callable

import numpy as np
from PIL import Image

from keras_sharedbasis.config.metadata import Preprocessing
from keras_sharedbasis.config.protocols import IMAGENET_CROP
from keras_sharedbasis.config.settings import Augmentation
from keras_sharedbasis.data.images.decoding import LeastSize, decode_image
from keras_sharedbasis.data.images.resizing import Box, Size, resize_exactly, resize_quickly

# An image, or a function that decodes one no larger than it needs to be.
LazyImage = Image.Image | Callable[[LeastSize], Image.Image]

_SHIFTS = {"cifar": 4 / 32, "shift": 4 / 32, "light": 2 / 32}  # at most, as a fraction of a side
_OVERSAMPLING = 2
_LEAST_SHORT_SIDE = 512  # so an image under twice this is always evaluated from all its pixels


def crop_fraction_for(augmentation: Augmentation) -> float:
    """How much of the short side a model trained this way should see."""
    return IMAGENET_CROP if augmentation == "imagenet" else 1.0


def least_size_to_scale(full_size: tuple[int, int], scale: float) -> tuple[float, float]:
    """How small an image may be decoded, if scaling it is to give nearly what the whole would."""
    kept = max(_OVERSAMPLING * scale, _LEAST_SHORT_SIDE / min(full_size))
    return full_size[0] * kept, full_size[1] * kept


def resize(source: LazyImage, size: Size, preprocessing: Preprocessing) -> np.ndarray:
    """The one view of an image that a model is evaluated on."""
    if preprocessing.resize == "squeeze":
        return squeeze(source, size, preprocessing.interpolation)
    return center_crop(source, size, preprocessing.crop_fraction, preprocessing.interpolation)


def squeeze(source: LazyImage, size: Size, interpolation: str = "bilinear") -> np.ndarray:
    """Scale each side of the whole image to `size`, as Keras's loaders do."""

    def choose(full_size: tuple[int, int]) -> tuple[Box, tuple[float, float]]:
        scale = max(size[1] / full_size[0], size[0] / full_size[1])
        return (0, 0, *full_size), least_size_to_scale(full_size, scale)

    return resize_exactly(*_read_box(source, choose), size, interpolation)


def center_crop(
    source: LazyImage, size: Size, crop_fraction: float = 1.0, interpolation: str = "bilinear"
) -> np.ndarray:
    """Scale the image until `size` covers `crop_fraction` of it, and cut out the centre."""
    height, width = size

    def choose(full_size: tuple[int, int]) -> tuple[Box, tuple[float, float]]:
        scale = max(width / full_size[0], height / full_size[1]) / crop_fraction
        scaled = [int(side * scale + 1e-6) for side in full_size]
        left, top = round((scaled[0] - width) / 2), round((scaled[1] - height) / 2)
        x, y = full_size[0] / scaled[0], full_size[1] / scaled[1]
        box = (left * x, top * y, (left + width) * x, (top + height) * y)
        return box, least_size_to_scale(full_size, scale)

    # Resizing only the part that is kept bounds the memory for a very long, thin image.
    return resize_exactly(*_read_box(source, choose), size, interpolation)


def augment(
    source: LazyImage,
    size: Size,
    augmentation: Augmentation,
    rng: np.random.Generator,
    preprocessing: Preprocessing = Preprocessing(),
) -> np.ndarray:
    """One random view of an image, for training."""

    def choose(full_size: tuple[int, int]) -> tuple[Box, tuple[float, float]]:
        if preprocessing.resize == "squeeze":  # a box of the squeezed image
            x, y = full_size[0] / size[1], full_size[1] / size[0]
            left, top, right, bottom = np.multiply(_random_box(size[::-1], rng), (x, y, x, y))
        else:
            left, top, right, bottom = _random_box(full_size, rng)
        least = (full_size[0] * size[1] / (right - left), full_size[1] * size[0] / (bottom - top))
        return (left, top, right, bottom), least

    if augmentation == "imagenet":
        pixels = resize_quickly(*_read_box(source, choose), size, preprocessing.interpolation)
    else:
        pixels = resize(source, size, preprocessing.replace(crop_fraction=1.0))
    if augmentation in _SHIFTS:
        pixels = _shift(pixels, int(min(size) * _SHIFTS[augmentation]), rng)
    if augmentation in ("imagenet", "cifar", "light") and rng.random() < 0.5:
        pixels = mirror(pixels)
    return pixels


def mirror(pixels: np.ndarray) -> np.ndarray:
    """`pixels[:, ::-1]`, which NumPy would copy three bytes at a time, and far more slowly."""
    mirrored = np.empty_like(pixels, order="C")
    for channel in range(pixels.shape[2]):
        mirrored[..., channel] = pixels[:, ::-1, channel]
    return mirrored


def _read_box(
    source: LazyImage, choose: Callable[[tuple[int, int]], tuple[Box, tuple[float, float]]]
) -> tuple[Image.Image, Box]:
    """The decoded image, and a box in its pixels.

    From the image's full size, `choose` gives the box and the least size to decode.
    """
    full_size, box = (0, 0), (0.0, 0.0, 0.0, 0.0)

    def least_size(found: tuple[int, int]) -> tuple[float, float]:
        nonlocal full_size, box
        full_size, (box, least) = found, choose(found)
        return least

    image = source(least_size) if callable(source) else decode_image(source, least_size=least_size)
    x, y = image.width / full_size[0], image.height / full_size[1]
    box = (box[0] * x, box[1] * y, min(box[2] * x, image.width), min(box[3] * y, image.height))
    return image, box


def _shift(pixels: np.ndarray, margin: int, rng: np.random.Generator) -> np.ndarray:
    """Pad with black, and crop at random."""
    height, width = pixels.shape[:2]
    padded = np.zeros((height + 2 * margin, width + 2 * margin, 3), "uint8")
    padded[margin : margin + height, margin : margin + width] = pixels
    top, left = rng.integers(2 * margin + 1, size=2)
    return padded[top : top + height, left : left + width]


def _random_box(size: tuple[int, int], rng: np.random.Generator) -> tuple[int, int, int, int]:
    """A box of 8% to 100% of the area, with an aspect ratio from 3/4 to 4/3."""
    full_width, full_height = size
    for _ in range(10):
        area = full_width * full_height * rng.uniform(0.08, 1)
        aspect = (4 / 3) ** rng.uniform(-1, 1)
        width, height = round(math.sqrt(area * aspect)), round(math.sqrt(area / aspect))
        if 0 < width <= full_width and 0 < height <= full_height:
            left = int(rng.integers(full_width - width + 1))
            top = int(rng.integers(full_height - height + 1))
            return left, top, left + width, top + height
    width = min(full_width, round(full_height * 4 / 3))
    height = min(full_height, round(full_width * 4 / 3))
    left, top = (full_width - width) // 2, (full_height - height) // 2
    return left, top, left + width, top + height
