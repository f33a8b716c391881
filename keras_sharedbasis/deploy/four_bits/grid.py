"""Recovering 4-bit integers from the int8 ones that a converter has made of them.

The converters write no int4, and keep no names by which to find a layer. But a rounded filter has
at most 16 evenly spaced values, and its int8 form still shows them.
"""

import numpy as np

from keras_sharedbasis.deploy.four_bits.gptq import HIGHEST, LOWEST

# A filter of fewer weights might lie on such a grid by chance.
FEWEST_WEIGHTS = 8


def as_four_bits(filters: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """For int8 filters, one in each row: their 4-bit integers, and what each scale grows by.

    None, unless every filter was rounded.
    """
    if filters.shape[1] < FEWEST_WEIGHTS:
        return None
    values = filters.astype("float32")
    largest = np.abs(values).max(1).clip(1)
    integers, steps = np.zeros_like(filters), np.full(len(filters), np.nan, "float32")
    for levels in range(-LOWEST, 0, -1):
        left = np.flatnonzero(np.isnan(steps))
        step = (largest[left] / levels).clip(1)[:, None]
        found = np.rint(values[left] / step)
        # The largest value and each other were rounded by up to a half.
        fits = (np.abs(found * step - values[left]).max(1) < 1) & (found.max(1) <= HIGHEST)
        integers[left[fits]], steps[left[fits]] = found[fits], step[fits, 0]
    return None if np.isnan(steps).any() else (integers, steps)


def packed(integers: np.ndarray) -> bytes:
    """Two to a byte, the first in its low half."""
    halves = np.pad(integers.ravel().astype("uint8") & 15, (0, integers.size % 2))
    return (halves[::2] | halves[1::2] << 4).tobytes()


def rescaled_bias(bias: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """An int32 bias is in units of the weights' scale."""
    return np.rint(bias / steps.astype("float64")).astype("<i4")
