"""Which way of computing a factorised layer a CPU runs fastest, by the vectors that it fills."""

import math

import numpy as np

from keras_sharedbasis.adapters.convolution import Convolution

# CPU kernels compute output channels in vectors, so a rank of 17 costs as much as one of 32.
_VECTOR_CHANNELS = 16
# Further convolutions must save this fraction of the arithmetic to pay for the tensors between.
_MIN_SAVING = 0.05


def _vectors(channels: int) -> int:
    return math.ceil(channels / _VECTOR_CHANNELS)


def cost_multiplied(filters: Convolution, outputs: int) -> float:
    """Of one convolution with the product of the filters and the coefficients."""
    return (1 - _MIN_SAVING) * math.prod(filters.kernel.shape[:-1]) * _vectors(outputs)


def cost_factorized(filters: Convolution, outputs: int) -> float:
    """Of the filters, and then the coefficients."""
    geometry, rank = filters.geometry, filters.filters
    # Transposed filters run at the input's positions, and the coefficients at the output's.
    upsampling = math.prod(geometry.strides) if geometry.transposed else 1
    mixing = upsampling * rank * _vectors(outputs)
    return math.prod(filters.kernel.shape[:-1]) * _vectors(rank) + mixing


def cost_split(filters: Convolution, outputs: int) -> float:
    """Of the three convolutions of `split`, and then the coefficients."""
    whole, left = divmod(filters.filters, _VECTOR_CHANNELS)
    if not (whole and left and filters.geometry.is_plain_2d) or filters.geometry.is_strided:
        return math.inf
    height, width, channels, rank = filters.kernel.shape
    taps = height * width
    leftovers = channels * _vectors(taps * left) + taps * taps * left
    return (taps * channels * whole + leftovers + rank * _vectors(outputs)) / (1 - _MIN_SAVING / 2)


def split(filters: Convolution) -> tuple[Convolution, Convolution, Convolution]:
    """The 2-D filters that fill whole vectors, and two convolutions for those left over.

    The first of the two is 1×1, with a channel for each tap of each filter, and so fills its
    vectors better. The second adds up each filter's taps, each from its own place.
    """
    kernel, geometry = filters.kernel, filters.geometry
    height, width, channels, rank = kernel.shape
    left = rank % _VECTOR_CHANNELS
    taps = kernel[..., -left:].transpose(2, 0, 1, 3).reshape(1, 1, channels, -1)
    sums = np.eye(height * width * left).reshape(-1, height, width, left).transpose(1, 2, 0, 3)
    return (
        Convolution(kernel[..., :-left], geometry),
        Convolution(taps, geometry.pointwise(2)),
        Convolution(sums, geometry),
    )
