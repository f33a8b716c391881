"""What a fused model can do because it needs no gradients."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.kernels import any_rank
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.portable import pad_symmetrically
from keras_sharedbasis.kernels.tensorflow import convolution, winograd
from keras_sharedbasis.kernels.tensorflow.processor import is_float32_on_cpu

# Eight ImageNet images. The feature maps of many more fit no cache, and are too large for the
# allocator to reuse, so that each one is paged in afresh.
_PART_PIXELS = 8 * 224 * 224


def convolve(
    x: tf.Tensor,
    kernel: keras.Variable,
    bias: keras.Variable | None,
    geometry: Geometry,
    depthwise: bool,
    as_constants: bool,
) -> tf.Tensor:
    """Groups and dilation stay whole, whatever this machine could differentiate."""

    def read(weight: Callable[[], Any]) -> tf.Tensor:
        if not as_constants or tf.executing_eagerly():
            return tf.convert_to_tensor(weight())
        with tf.init_scope():
            value = weight().numpy()
        return tf.constant(value)

    def convolve_2d(x: tf.Tensor, kernel: tf.Tensor, geometry: Geometry) -> tf.Tensor:
        x, geometry = pad_symmetrically(x, kernel.shape, geometry)
        if not depthwise:
            return convolution.plain(x, kernel, geometry)
        strides, padding = (1, *geometry.strides, 1), geometry.padding.upper()
        return tf.nn.depthwise_conv2d(x, kernel, strides, padding, None, geometry.dilation)

    is_grouped = x.shape[-1] != kernel.shape[-2]
    if geometry.is_plain_2d:
        x, geometry = pad_symmetrically(x, kernel.shape, geometry)
    may_transform = as_constants and not depthwise
    if may_transform and convolution.winograd_pays(x, kernel.shape, geometry, x.shape[0]):
        x = winograd.convolve_transformed(x, read(lambda: winograd.transform_kernel(kernel)))
    else:
        x = any_rank.convolve(x, read(lambda: kernel), geometry, convolve_2d, depthwise)
    if bias is None:
        return x
    # Without oneDNN, TensorFlow merges `bias_add` into a kernel that refuses groups.
    return (tf.add if is_grouped else tf.nn.bias_add)(x, read(lambda: bias))


def run_in_parts(model: Callable[[tf.Tensor], Any], x: Any, output_dtypes: Any) -> Any:
    """On a CPU, a graph traced for a large batch of a fixed size runs it in equal parts."""
    if not (size := _part_size(x)):
        return model(x)
    parts = tf.reshape(x, (-1, size, *x.shape[1:]))
    outputs = tf.map_fn(model, parts, fn_output_signature=output_dtypes, parallel_iterations=2)
    return keras.tree.map_structure(lambda y: tf.reshape(y, (-1, *y.shape[2:])), outputs)


def _part_size(x: Any) -> int | None:
    is_image_batch = tf.is_symbolic_tensor(x) and x.shape.is_fully_defined() and x.ndim == 4
    if not (is_image_batch and is_float32_on_cpu(x)):
        return None
    count, height, width, _ = x.shape
    sizes = range(max(convolution.MIN_IMAGES, _PART_PIXELS // (height * width)), count)
    return next((size for size in sizes if count % size == 0), None)
