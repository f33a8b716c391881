"""Convolving, in the form that TensorFlow runs fastest and can differentiate."""

import functools

import keras
import tensorflow as tf

from keras_sharedbasis.layers import winograd
from keras_sharedbasis.layers.base import Shape, serializable

Pair = tuple[int, int]

USUAL_BATCH_SIZE = 32


def convolve(
    x: tf.Tensor,
    kernel: tf.Tensor,
    strides: Pair,
    padding: str,
    dilation: Pair = (1, 1),
    batch_size: int | None = None,
    differentiable: bool = True,
) -> tf.Tensor:
    """A 2-D convolution. `padding` is "same", "valid" or "symmetric" (PyTorch's).

    Given the `batch_size` to expect, it may use Winograd's method. Leave that out for a graph
    that may be exported, since converters need a plain convolution.
    """
    keeps_size = padding != "valid" and (*strides, *dilation) == (1, 1, 1, 1)
    if batch_size and keeps_size and winograd.is_faster(x, kernel, batch_size):
        return winograd.convolve(x, kernel)
    if padding == "symmetric":
        margins = [(size - 1) * d // 2 for size, d in zip(kernel.shape[:2], dilation, strict=True)]
        if tuple(strides) == (1, 1) and kernel.shape[0] % 2 and kernel.shape[1] % 2:
            padding = "same"
        else:
            # A convolution's own explicit padding has no oneDNN gradient, and is far slower.
            x, padding = tf.pad(x, [[0, 0], *([m, m] for m in margins), [0, 0]]), "valid"

    def apply(x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        is_dilated = max(dilation) > 1 and max(strides) == 1
        if differentiable and is_dilated and not has_grouped_gradients():
            # Without oneDNN, `conv2d` has no dilated gradient either. This rearranges the pixels.
            return tf.nn.convolution(x, kernel, padding=padding.upper(), dilations=list(dilation))
        return tf.nn.conv2d(x, kernel, list(strides), padding.upper(), dilations=list(dilation))

    groups = x.shape[-1] // kernel.shape[2]
    if groups == 1 or has_grouped_gradients():
        return apply(x, kernel)
    return tf.concat(list(map(apply, tf.split(x, groups, -1), tf.split(kernel, groups, -1))), -1)


@functools.cache
def has_grouped_gradients() -> bool:
    """Whether a grouped convolution can be differentiated here. Without oneDNN, a CPU cannot."""
    with tf.init_scope():
        try:
            ones = tf.ones((1, 1, 1, 4))
            tf.compat.v1.nn.conv2d_backprop_filter(ones, (1, 1, 2, 4), ones, [1] * 4, "VALID")
            tf.compat.v1.nn.conv2d_backprop_input(
                ones.shape, tf.ones((1, 1, 2, 4)), ones, [1] * 4, "VALID"
            )
        except tf.errors.OpError:
            return False
    return True


def convolved_shape(
    shape: Shape, window: Pair, filters: int, strides: Pair, padding: str, dilation: Pair
) -> Shape:
    """The shape that `convolve` returns."""

    def length(size: int | None, axis: int) -> int | None:
        reach = (window[axis] - 1) * dilation[axis]
        lost = {"same": 0, "valid": reach, "symmetric": reach % 2}[padding]
        return None if size is None else (size - lost - 1) // strides[axis] + 1

    return (shape[0], length(shape[1], 0), length(shape[2], 1), filters)


@serializable
class GroupedConv(keras.layers.Conv2D):
    """A grouped `Conv2D` that does not go through XLA, which is slow on CPUs and cannot export."""

    def convolution_op(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        kernel = tf.convert_to_tensor(kernel)
        return convolve(inputs, kernel, self.strides, self.padding, self.dilation_rate)


def is_plain_conv(layer: object, depthwise: bool = False) -> bool:
    """Whether a layer is a channels-last convolution that does nothing of its own besides."""
    kinds = [keras.layers.Conv2D, GroupedConv, *[keras.layers.DepthwiseConv2D] * depthwise]
    return type(layer) in kinds and getattr(layer, "data_format", None) == "channels_last"
