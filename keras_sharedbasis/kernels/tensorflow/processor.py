"""What this machine's kernels can do."""

import functools

import tensorflow as tf


def is_float32_on_cpu(x: tf.Tensor) -> bool:
    """Where we choose the algorithm. A GPU's library makes that choice for itself."""
    return x.dtype == tf.float32 and all(
        device.device_type == "CPU" for device in tf.config.get_visible_devices()
    )


@functools.cache
def has_all_gradients(dtype: tf.DType) -> bool:
    """Whether grouped and dilated convolutions have gradients.

    On a CPU that takes oneDNN, which has 16-bit kernels only for some processors.
    """
    with tf.init_scope():  # where no tape records, so the gradients' kernels are called by name
        shapes = (2, 3, 3, 4), (2, 2, 2, 4), (2, 1, 1, 4)
        x, kernel, upstream = (tf.ones(shape, dtype) for shape in shapes)
        geometry = {"strides": [1] * 4, "padding": "VALID", "dilations": [1, 2, 2, 1]}
        try:
            tf.compat.v1.nn.conv2d_backprop_filter(x, kernel.shape, upstream, **geometry)
            tf.compat.v1.nn.conv2d_backprop_input(x.shape, kernel, upstream, **geometry)
        except tf.errors.OpError:
            return False
    return True
