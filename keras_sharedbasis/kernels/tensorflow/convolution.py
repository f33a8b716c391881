"""Convolving, in the form that TensorFlow runs fastest and can differentiate."""

from typing import Literal

import tensorflow as tf

from keras_sharedbasis.kernels.any_rank import pad, spread
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.portable import pad_symmetrically
from keras_sharedbasis.kernels.tensorflow import patches, winograd
from keras_sharedbasis.kernels.tensorflow.processor import has_all_gradients, is_float32_on_cpu
from keras_sharedbasis.utils.onednn import is_on_with_avx2

Method = Literal["plain", "winograd", "patches", "by_groups"]

# Fewer images do not repay rearranging the kernel at every step.
MIN_IMAGES = 8


def convolve(
    x: tf.Tensor, kernel: tf.Tensor, geometry: Geometry, batch_size: int | None = None
) -> tf.Tensor:
    x, geometry = pad_symmetrically(x, kernel.shape, geometry)
    method = fastest_method(x, kernel.shape, geometry, batch_size)
    if _is_too_short(x, kernel.shape, geometry, batch_size):
        x = pad(x, geometry.margins(x.shape[1:3], kernel.shape))
        geometry = geometry.padded("valid")
    match method:
        case "winograd":
            return winograd.convolve(x, kernel)
        case "patches":
            return patches.convolve(x, kernel, geometry.strides)
        case "by_groups":
            return _by_groups(x, kernel, geometry)
        case "plain":
            return plain(x, kernel, geometry)


def fastest_method(
    x: tf.Tensor, kernel_shape: tuple[int, ...], geometry: Geometry, batch_size: int | None
) -> Method:
    may_rewrite = bool(batch_size) and is_float32_on_cpu(x)
    # With AVX2, oneDNN leaves the kernel's gradient to its reference code, which is a hundred
    # times slower, if the kernel is dilated or is taller than the feature map.
    if geometry.is_dilated and may_rewrite and is_on_with_avx2():
        return "by_groups"
    if geometry.is_dilated or x.shape[3] != kernel_shape[2]:
        return "plain" if has_all_gradients(x.dtype) else "by_groups"
    if _is_too_short(x, kernel_shape, geometry, batch_size):
        return "patches"
    if winograd_pays(x, kernel_shape, geometry, batch_size):
        return "winograd"
    is_unpadded = geometry.padding == "valid" or kernel_shape[:2] == (1, 1)
    if _is_large_batch_on_cpu(x, batch_size) and is_unpadded and patches.is_faster(kernel_shape):
        return "patches"
    return "plain"


def winograd_pays(
    x: tf.Tensor, kernel_shape: tuple[int, ...], geometry: Geometry, batch_size: int | None
) -> bool:
    return (
        geometry == Geometry(padding="same")
        and x.shape[3] == kernel_shape[2]
        and _is_large_batch_on_cpu(x, batch_size)
        and winograd.is_faster(x, kernel_shape, batch_size or 0)
    )


def plain(x: tf.Tensor, kernel: tf.Tensor, geometry: Geometry) -> tf.Tensor:
    padding, dilations = geometry.padding.upper(), list(geometry.dilation)
    return tf.nn.conv2d(x, kernel, list(geometry.strides), padding, dilations=dilations)


def _is_large_batch_on_cpu(x: tf.Tensor, batch_size: int | None) -> bool:
    return (batch_size or 0) >= MIN_IMAGES and is_float32_on_cpu(x)


def _is_too_short(
    x: tf.Tensor, kernel_shape: tuple[int, ...], geometry: Geometry, batch_size: int | None
) -> bool:
    """Whether the feature map must be padded by hand, to be as tall as the kernel."""
    is_shorter = None not in x.shape[1:3] and x.shape[1] < kernel_shape[0]
    is_padded = geometry.padding == "same" and not geometry.is_dilated
    return is_shorter and is_padded and bool(batch_size) and is_float32_on_cpu(x)


def _by_groups(x: tf.Tensor, kernel: tf.Tensor, geometry: Geometry) -> tf.Tensor:
    """A convolution that leaves neither groups nor dilation to `conv2d`."""
    groups, dilation = x.shape[3] // kernel.shape[2], geometry.dilation
    if geometry.is_dilated and geometry.is_strided:
        # `tf.nn.convolution` takes only one of the two, so spread the kernel out with zeros.
        kernel, dilation = spread(kernel, dilation), (1, 1)
    strides, padding = list(geometry.strides), geometry.padding.upper()
    parts = zip(tf.split(x, groups, 3), tf.split(kernel, groups, 3), strict=True)
    return tf.concat(
        [tf.nn.convolution(*part, strides, padding, dilations=list(dilation)) for part in parts], 3
    )
