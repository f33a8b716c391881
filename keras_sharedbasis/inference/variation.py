"""Noticing calibration images that hardly vary, on which any conversion looks perfect."""

import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.graph.signature import NORMALIZATIONS, Signature

_SAMPLES = 64
_GRID = 8  # images are compared as this many averages a side, which leaves little of any noise
_SMALLEST_SIDE = 16  # of a matrix that is taken for an image, and not for steps by channels
_FEW = 4
# Two inputs are alike if they differ by less than this, beside the contrast of all the inputs.
_ALIKE_IMAGES, _ALIKE_OTHERS = 0.2, 0.03
_BLANK = 0.015  # the contrast of a blank image, at most, beside the range of its pixels


def variation_warning(images: Calibration | np.ndarray, signature: Signature) -> str | None:
    """A warning if the inputs are blank, or near copies of one or a few.

    Args:
        images: Inputs as the model takes them. A sample from all over them is read.
        signature: The model's.

    Returns:
        A line that starts with "warning:", or None if they vary.

    Example:
        >>> signature = Signature("net", (16, 16, 3), "float32", ())
        >>> variation_warning(np.zeros((10, 16, 16, 3)), signature)[:41]
        'warning: The calibration images are blank'
    """
    if len(images) < 2:
        return None
    rows = np.random.default_rng(0).permutation(len(images))[:_SAMPLES]
    samples = (np.asarray(images[int(row)], "float64") for row in rows)
    if _are_images(images.shape[1:], signature):
        thumbnails, contrasts = zip(*map(_summary, samples), strict=True)
        if np.quantile(contrasts, 0.9) <= _BLANK * _pixel_range(signature, np.array(thumbnails)):
            return _warning("are blank")
        # A change of exposure is no new image.
        values = np.array([thumbnail - thumbnail.mean() for thumbnail in thumbnails])
        distinct = _count_distinct(values, _ALIKE_IMAGES)
    else:
        distinct = _count_distinct(_standardized(np.array(list(samples))), _ALIKE_OTHERS)
    if distinct > min(_FEW, len(rows) // 2):
        return None
    return _warning(f"hardly vary: they are near copies of only {distinct}")


def _warning(fault: str) -> str:
    return (
        f"warning: The calibration images {fault}. The result may fail on other images, however "
        "well it does on these. Use a few hundred that differ as much as those it will meet."
    )


def _are_images(shape: tuple[int, ...], signature: Signature) -> bool:
    if len(shape) == 2:  # it may as well be a signal of many channels, on any scale
        return signature.pixels_known and min(shape) >= _SMALLEST_SIDE
    return signature.has_image_shape


def _summary(image: np.ndarray) -> tuple[np.ndarray, float]:
    """The image in at most `_GRID` averages along each axis, and its standard deviation."""
    thumbnail = image
    for axis, size in enumerate(image.shape):
        parts = np.array_split(thumbnail, min(size, _GRID), axis)
        thumbnail = np.stack([part.mean(axis) for part in parts], axis)
    return thumbnail, float(image.std())


def _pixel_range(signature: Signature, values: np.ndarray) -> float:
    if signature.pixels_known:
        return 255 / max(NORMALIZATIONS[signature.pixels][1])
    return float(np.abs(values).max())


def _standardized(values: np.ndarray) -> np.ndarray:
    """Each channel on one scale, so that neither an offset nor a large channel hides the rest."""
    others = tuple(range(values.ndim - 1))
    deviation = values.std(others)
    return (values - values.mean(others)) / np.where(deviation > 0, deviation, 1)


def _count_distinct(values: np.ndarray, tolerance: float) -> int:
    """How many of the inputs are needed for each of the others to be like one of them."""
    left = values.reshape(len(values), -1)
    limit, count = tolerance**2 * np.square(left).mean(), 0
    while len(left) and count <= _FEW:
        left = left[np.square(left - left[0]).mean(1) > limit]
        count += 1
    return count
