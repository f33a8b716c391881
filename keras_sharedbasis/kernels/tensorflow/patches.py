"""Convolution as one matrix product, which beats the CPU's own kernels on very wide layers."""

import tensorflow as tf

_MIN_CHANNELS = 512


def is_faster(kernel_shape: tuple[int, ...]) -> bool:
    """Whether `convolve` here trains faster than TensorFlow's, in float32 on a CPU."""
    return min(kernel_shape[2:]) >= _MIN_CHANNELS


def convolve(x: tf.Tensor, kernel: tf.Tensor, strides: tuple[int, ...]) -> tf.Tensor:
    """A convolution with "valid" padding."""
    window, filters = kernel.shape[:2], kernel.shape[3]
    if (*window, *strides) != (1, 1, 1, 1):
        corners, offsets = locate(x, window, strides)
        x = pixels_at(x, corners[..., None, None] + offsets)
    matrix = tf.reshape(kernel, (-1, filters))
    outputs = tf.matmul(tf.reshape(x, (-1, matrix.shape[0])), matrix)
    return tf.reshape(outputs, (*(x.shape[i] or tf.shape(x)[i] for i in range(3)), filters))


def locate(
    x: tf.Tensor, window: tuple[int, int], strides: tuple[int, ...]
) -> tuple[tf.Tensor, tf.Tensor]:
    """The number of each patch's first pixel, and how far from it the patch's pixels are."""
    count, height, width = (x.shape[i] or tf.shape(x)[i] for i in range(3))
    numbers = tf.reshape(tf.range(count * height * width), (count, height, width))
    corners = numbers[
        :, : height - window[0] + 1 : strides[0], : width - window[1] + 1 : strides[1]
    ]
    return corners, tf.range(window[0])[:, None] * width + tf.range(window[1])


def pixels_at(x: tf.Tensor, numbers: tf.Tensor) -> tf.Tensor:
    return tf.gather(tf.reshape(x, (-1, x.shape[3])), numbers)
