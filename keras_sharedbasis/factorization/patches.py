"""Sampling the positions of a feature map, and what a kernel sees at them."""

import math
from collections.abc import Sequence

import numpy as np
from keras import ops

from keras_sharedbasis.kernels.geometry import Geometry, Tensor

ROWS = 20_000  # the positions that are sampled for each layer, over all the images


def sample_positions(outputs: Tensor, per_image: int, rng: np.random.Generator) -> np.ndarray:
    count = math.prod(outputs.shape[:-1])
    return rng.choice(count, min(count, per_image * outputs.shape[0]), replace=False)


def rows_at(feature_map: Tensor, positions: np.ndarray) -> Tensor:
    return ops.take(ops.reshape(feature_map, (-1, feature_map.shape[-1])), positions, axis=0)


def patches_at(
    x: Tensor, window: Sequence[int], geometry: Geometry, positions: np.ndarray
) -> Tensor:
    """What a kernel multiplies at some flat positions of its output: `(n, *window, channels)`."""
    sizes, axes = tuple(x.shape[1:-1]), geometry.axes
    output_shape = geometry.output_shape(tuple(x.shape), window, 1)[:-1]
    image, *centres = np.unravel_index(positions, output_shape)  # type: ignore[arg-type]
    indices = image.reshape(-1, *[1] * axes)
    is_inside = np.ones(indices.shape, bool)
    for axis, (before, _) in enumerate(geometry.margins(sizes, window)):
        stride, taps = geometry.strides[axis], np.arange(window[axis]) * geometry.dilation[axis]
        if geometry.transposed:
            places, remainder = np.divmod(centres[axis][:, None] + before - taps, stride)
            places[remainder > 0] = -1  # between two inputs
        else:
            places = centres[axis][:, None] * stride - before + taps
        places = np.expand_dims(places, [1 + other for other in range(axes) if other != axis])
        is_inside = is_inside & (places >= 0) & (places < sizes[axis])
        indices = indices * sizes[axis] + places.clip(0, sizes[axis] - 1)
    patches = rows_at(x, indices)
    return patches if is_inside.all() else ops.where(is_inside[..., None], patches, 0)
