"""Convolutions of any rank, and transposed ones, from operations that train and export anywhere.

Most become 2-D convolutions, which have the best kernels and the widest support in converters.
"""

import dataclasses
from collections.abc import Callable, Sequence

from keras import ops

from keras_sharedbasis.kernels.geometry import Geometry, Pair, Sizes, Tensor

Convolve2D = Callable[[Tensor, Tensor, Geometry], Tensor]

CHANNELS_LAST = "channels_last"  # whatever Keras's default is


def convolve(
    x: Tensor, kernel: Tensor, geometry: Geometry, convolve_2d: Convolve2D, depthwise: bool = False
) -> Tensor:
    """Any convolution, given a way to compute the plain 2-D ones, which may be `depthwise`."""
    if geometry.is_plain_2d:
        return convolve_2d(x, kernel, geometry)
    is_grouped = depthwise or x.shape[-1] != kernel.shape[-2]
    if geometry.is_pointwise(kernel.shape) and not is_grouped:
        return ops.matmul(x, ops.reshape(kernel, kernel.shape[-2:]))
    if geometry.axes < 2:
        return _with_another_axis(x, kernel, geometry, convolve_2d, depthwise)
    if geometry.transposed:
        return _transposed(x, kernel, geometry)
    if is_grouped or geometry.is_dilated:
        return _slice_by_slice(x, kernel, geometry, convolve_2d)
    if geometry.padding == "symmetric":
        x = pad(x, geometry.margins(x.shape[1:-1], kernel.shape))
        geometry = geometry.padded("valid")
    return ops.conv(x, kernel, geometry.strides, geometry.padding, CHANNELS_LAST)


def _with_another_axis(
    x: Tensor, kernel: Tensor, geometry: Geometry, convolve_2d: Convolve2D, depthwise: bool
) -> Tensor:
    """A sequence as an image that is one pixel tall, and a vector as a sequence of one."""
    if geometry.padding == "causal":
        valid = geometry.padded("valid")
        if geometry.transposed:
            return _crop_valid(convolve(x, kernel, valid, convolve_2d), x, kernel, geometry)
        x, geometry = pad(x, geometry.margins(x.shape[1:-1], kernel.shape)), valid
    # A depthwise convolution needs equal strides, and any stride suits an axis of one pixel.
    stride = geometry.strides[0] if depthwise and geometry.strides else 1
    taller = dataclasses.replace(
        geometry, strides=(stride, *geometry.strides), dilation=(1, *geometry.dilation)
    )
    x, kernel = ops.expand_dims(x, 1), ops.expand_dims(kernel, 0)
    return ops.squeeze(convolve(x, kernel, taller, convolve_2d, depthwise), 1)


def pad(x: Tensor, margins: Sequence[Pair]) -> Tensor:
    """Put zeros before and after each spatial axis."""
    if not any(map(any, margins)):
        return x
    return ops.pad(x, [[0, 0], *map(list, margins), [0, 0]])


def spread(kernel: Tensor, dilation: Sizes) -> Tensor:
    """The undilated kernel that does the same, with zeros between its taps."""
    for axis, rate in enumerate(dilation):
        if rate == 1:
            continue
        shape = tuple(kernel.shape)
        gaps = [[0, rate - 1 if other == axis + 1 else 0] for other in range(len(shape) + 1)]
        kernel = ops.pad(ops.expand_dims(kernel, axis + 1), gaps)
        kernel = ops.reshape(kernel, (*shape[:axis], shape[axis] * rate, *shape[axis + 1 :]))
        kernel = kernel[(slice(None),) * axis + (slice((shape[axis] - 1) * rate + 1),)]
    return kernel


def _slice_by_slice(
    x: Tensor, kernel: Tensor, geometry: Geometry, convolve_2d: Convolve2D
) -> Tensor:
    """A 3-D convolution as a sum of 2-D ones. On a CPU, TensorFlow's has no groups or dilation."""
    (stride, *strides), (rate, *rates) = geometry.strides, geometry.dilation
    in_depth = Geometry((stride,), geometry.padding, (rate,))
    in_plane = Geometry(tuple(strides), geometry.padding, tuple(rates))
    x = pad(x, [*in_depth.margins(x.shape[1:2], kernel.shape), (0, 0), (0, 0)])
    reach, total = (kernel.shape[0] - 1) * rate, None
    for tap in range(kernel.shape[0]):
        slices = x[:, tap * rate : (tap * rate - reach) or None : stride]
        _, depth, *plane = ops.shape(slices)
        term = convolve_2d(ops.reshape(slices, (-1, *plane)), kernel[tap], in_plane)
        total = term if total is None else total + term
    return ops.reshape(total, (-1, depth, *ops.shape(total)[1:]))


def _transposed(x: Tensor, kernel: Tensor, geometry: Geometry) -> Tensor:
    if geometry.padding == "symmetric":
        return _crop_valid(_transposed(x, kernel, geometry.padded("valid")), x, kernel, geometry)
    # On a CPU, TensorFlow's transposed convolutions have no dilation.
    kernel = ops.swapaxes(spread(kernel, geometry.dilation), -1, -2)
    return ops.conv_transpose(x, kernel, geometry.strides, geometry.padding, None, CHANNELS_LAST)


def _crop_valid(outputs: Tensor, x: Tensor, kernel: Tensor, geometry: Geometry) -> Tensor:
    """From the "valid" outputs of a transposed convolution, those with the geometry's padding."""
    wanted = geometry.margins(x.shape[1:-1], kernel.shape)
    given = geometry.padded("valid").margins(x.shape[1:-1], kernel.shape)
    crops = [(want[0], want[1] - have[1]) for want, have in zip(wanted, given, strict=True)]
    outputs = pad(outputs, [(0, max(-after, 0)) for _, after in crops])
    kept = (slice(before, -after if after > 0 else None) for before, after in crops)
    return outputs[(slice(None), *kept)]
