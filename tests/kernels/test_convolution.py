import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.tensorflow import patches, winograd
from keras_sharedbasis.kernels.tensorflow.convolution import convolve
from keras_sharedbasis.layers.plain_conv import Conv2D
from support import run_python, scramble


def assert_close(actual, expected):
    """Rounding goes with the size of the operands, which is 1, even where an output is small."""
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=2e-5 * np.abs(expected).max(initial=1)
    )


def convolutions_in(function, *shape):
    graph = tf.function(function).get_concrete_function(tf.TensorSpec(shape)).graph
    return [operation.type for operation in graph.get_operations()].count("Conv2D")


def wide_net(**options):
    images = keras.Input((8, 8, 96))
    basis = sb.SharedBasis(95)
    outputs = sb.CoefficientConv(None, unique_rank=1, **options)([images, basis(images)])
    return keras.Model(images, outputs)


def assert_same_with_gradients(convolve, plain, image_shape, kernel_shape):
    rng = np.random.default_rng((*image_shape, *kernel_shape))
    x, kernel = (tf.constant(rng.normal(size=s), "float32") for s in (image_shape, kernel_shape))
    upstream = tf.constant(rng.normal(size=plain(x, kernel).shape), "float32")

    def results(function):
        with tf.GradientTape() as tape:
            tape.watch([x, kernel])
            outputs = function(x, kernel)
        return outputs, *tape.gradient(outputs, [x, kernel], upstream)

    any_size = [tf.TensorSpec((None, None, None, image_shape[3])), tf.TensorSpec(kernel_shape)]
    for function in (convolve, tf.function(convolve, any_size)):
        for actual, expected in zip(results(function), results(plain), strict=True):
            assert_close(actual, expected)


@given(st.tuples(*[st.integers(1, 13)] * 5))
def test_winograds_method_is_a_plain_convolution(sizes):
    assert_same_with_gradients(
        winograd.convolve,
        lambda x, kernel: tf.nn.conv2d(x, kernel, 1, "SAME"),
        sizes[:4],
        (3, 3, *sizes[3:]),
    )


@given(st.tuples(*[st.integers(3, 8)] * 5), st.tuples(*[st.integers(1, 3)] * 4))
def test_a_product_of_patches_is_a_plain_convolution(sizes, geometry):
    window, strides = geometry[:2], geometry[2:]
    assert_same_with_gradients(
        lambda x, kernel: patches.convolve(x, kernel, strides),
        lambda x, kernel: tf.nn.conv2d(x, kernel, strides, "VALID"),
        sizes[:4],
        (*window, *sizes[3:]),
    )


@given(st.tuples(*[st.integers(1, 4)] * 6), st.integers(1, 2))
def test_a_map_shorter_than_the_kernel_is_convolved_as_any_other(sizes, groups):
    height, width, overhang, kernel_width, *strides = sizes

    def by_groups(x, kernel):
        parts = zip(tf.split(x, groups, 3), tf.split(kernel, groups, 3), strict=True)
        return tf.concat([tf.nn.conv2d(*part, strides, "SAME") for part in parts], 3)

    assert_same_with_gradients(
        lambda x, kernel: convolve(x, kernel, Geometry(tuple(strides), "same"), batch_size=2),
        by_groups,
        (2, height, width, 3 * groups),
        (height + overhang, kernel_width, 3, 4),
    )


@pytest.mark.parametrize("batch_size", [None, 2])
@pytest.mark.parametrize("stride", [1, 2])
def test_a_dilated_convolution_has_gradients_at_any_stride(stride, batch_size):
    def by_taps(x, kernel):
        taps = [(i, j, x[:, 2 * i : 2 * i + 5, 2 * j : 2 * j + 6]) for i, j in np.ndindex(3, 2)]
        return sum(tap[:, ::stride, ::stride] @ kernel[i, j] for i, j, tap in taps)

    assert_same_with_gradients(
        lambda x, kernel: convolve(
            x, kernel, Geometry((stride, stride), "valid", (2, 2)), batch_size
        ),
        by_taps,
        (2, 9, 8, 3),
        (3, 2, 3, 4),
    )


@pytest.mark.parametrize("strides", [1, 2])
def test_a_wide_layer_trains_by_patches_and_gives_keras_outputs(strides):
    options = {"strides": strides, "activation": "relu", "bias_initializer": "ones"}
    ours, stock = Conv2D(512, 1, **options), keras.layers.Conv2D(512, 1, **options)
    x = tf.random.normal((8, 3, 3, 512))
    assert ours(x).shape == stock(x).shape
    ours.set_weights(stock.get_weights())
    assert convolutions_in(lambda x: ours(x, training=True), *x.shape) == 0
    assert convolutions_in(ours, *x.shape) == 1
    assert_close(ours(x, training=True), stock(x))


@pytest.mark.parametrize(
    ("options", "batch_size", "is_plain"),
    [
        ({}, 16, False),
        ({}, None, False),
        ({"padding": "same"}, 16, False),
        ({}, 2, True),
        ({"padding": "valid"}, 16, True),
        ({"strides": 2}, 16, True),
        ({"dilation_rate": 2}, 16, True),
    ],
)
def test_training_uses_winograd_where_it_fits_and_gives_the_same_outputs(
    options, batch_size, is_plain
):
    model, shape = wide_net(**options), (batch_size, 8, 8, 96)
    assert convolutions_in(lambda x: model(x, training=True), *shape) == is_plain
    assert convolutions_in(model, *shape) == 1
    training = tf.function(lambda x: model(x, training=True), [tf.TensorSpec(shape)])
    x = tf.random.normal((batch_size or 3, *shape[1:]))
    assert_close(training(x), model(x))


def test_a_fused_model_uses_winograd_only_for_a_batch_known_to_be_large():
    scramble(model := wide_net())
    fused, x = sb.fuse(model), tf.random.normal((16, 8, 8, 96))
    assert [convolutions_in(fused, size, 8, 8, 96) for size in (16, 1, None)] == [0, 1, 1]
    assert_close(tf.function(fused)(x), model(x))


@pytest.mark.slow
def test_fault_grouped_convolutions_have_no_gradient_without_onednn():
    code = """
import tensorflow as tf
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.tensorflow import convolution
kernel = tf.Variable(tf.ones((1, 1, 2, 4)))
with tf.GradientTape() as tape:
    y = convolution.convolve(tf.reshape(tf.range(4.0), (1, 1, 1, 4)), kernel, Geometry())
print(convolution.has_all_gradients(tf.float32), tape.gradient(y, kernel).numpy().ravel())
"""
    out = run_python(code, env={"TF_ENABLE_ONEDNN_OPTS": "0", "CUDA_VISIBLE_DEVICES": ""})
    assert out.strip() == "False [0. 0. 2. 2. 1. 1. 3. 3.]"
