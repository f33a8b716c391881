import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.layers import winograd
from support import scramble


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


@given(st.tuples(*[st.integers(1, 13)] * 5))
def test_outputs_and_gradients_are_those_of_a_plain_convolution(sizes):
    count, height, width, channels, filters = sizes
    rng = np.random.default_rng(sizes)
    x, kernel, upstream = (
        tf.constant(rng.normal(size=shape), "float32")
        for shape in (sizes[:4], (3, 3, channels, filters), (count, height, width, filters))
    )

    def results(convolve):
        with tf.GradientTape() as tape:
            tape.watch([x, kernel])
            outputs = convolve(x, kernel)
        return outputs, *tape.gradient(outputs, [x, kernel], upstream)

    expected = results(lambda x, kernel: tf.nn.conv2d(x, kernel, 1, "SAME"))
    any_size = [tf.TensorSpec((None, None, None, channels)), tf.TensorSpec(kernel.shape)]
    for convolve in (winograd.convolve, tf.function(winograd.convolve, any_size)):
        for actual, wanted in zip(results(convolve), expected, strict=True):
            assert_close(actual, wanted)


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
def test_training_uses_it_where_it_fits_and_gives_the_same_outputs(options, batch_size, is_plain):
    model, shape = wide_net(**options), (batch_size, 8, 8, 96)
    assert convolutions_in(lambda x: model(x, training=True), *shape) == is_plain
    assert convolutions_in(model, *shape) == 1
    training = tf.function(lambda x: model(x, training=True), [tf.TensorSpec(shape)])
    x = tf.random.normal((batch_size or 3, *shape[1:]))
    assert_close(training(x), model(x))


def test_a_fused_model_uses_it_only_for_a_batch_known_to_be_large():
    scramble(model := wide_net())
    fused, x = sb.fuse(model), tf.random.normal((16, 8, 8, 96))
    assert [convolutions_in(fused, size, 8, 8, 96) for size in (16, 1, None)] == [0, 1, 1]
    assert_close(tf.function(fused)(x), model(x))
