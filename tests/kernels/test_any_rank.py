"""Convolutions of 0 to 3 spatial axes, transposed or not, against loops in NumPy."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from layer_samples import by_loops

from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.portable import Kernels
from keras_sharedbasis.kernels.tensorflow.tuned import TunedKernels
from keras_sharedbasis.weights.older_keras import IS_OLDER
from support import run_python


@st.composite
def convolutions(draw):
    axes, transposed = draw(st.integers(0, 3)), draw(st.booleans())

    def sizes(low, high):
        return draw(st.tuples(*[st.integers(low, high)] * axes))

    paddings = ["valid", "same", "symmetric"] + (["causal"] if axes == 1 else [])
    geometry = Geometry(sizes(1, 3), draw(st.sampled_from(paddings)), sizes(1, 2), transposed)
    width = 4 if transposed else draw(st.sampled_from([4, 4, 2]))
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(2, *sizes(7, 8), 4)), rng.normal(size=(*sizes(1, 4), width, 6))
    return x.astype("float32"), kernel.astype("float32"), geometry


@settings(max_examples=150)
@given(convolutions(), st.sampled_from([None, 32]))
def test_values_shapes_and_gradients_are_right(case, batch_size):
    x, kernel, geometry = case
    expected = by_loops(x, kernel, geometry)
    assert geometry.output_shape(x.shape, kernel.shape, 6) == expected.shape
    inputs = [tf.constant(x), tf.constant(kernel)]
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        y = TunedKernels().convolve(*inputs, geometry, batch_size)
        loss = tf.reduce_sum(y * y) / 2
    np.testing.assert_allclose(y, expected, atol=1e-4)
    for value, gradient in zip(inputs, tape.gradient(loss, inputs), strict=True):
        # The loss is quadratic in each input, so that this product is twice the loss.
        assert float(tf.reduce_sum(value * gradient)) == pytest.approx(2 * float(loss), rel=1e-4)
    if IS_OLDER and geometry.is_dilated and max(geometry.strides) > 1:
        return  # its `ops.conv` takes strides or dilation, and not both
    if kernel.shape[-2] == 4:  # Keras compiles each grouped convolution, which is slow
        np.testing.assert_allclose(Kernels().convolve(*inputs, geometry), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Conv1D", {"padding": "causal", "dilation_rate": 2}),
        ("Conv1D", {"padding": "causal", "strides": 2}),
        ("Conv3D", {"padding": "same", "strides": 2}),
        ("Conv1DTranspose", {"padding": "valid", "strides": 4}),
        ("Conv2DTranspose", {"padding": "same", "strides": (2, 4)}),
        ("Conv3DTranspose", {"padding": "same", "strides": 2}),
    ],
)
def test_the_geometry_of_a_keras_layer_gives_its_outputs_at_any_size(kind, options):
    layer = getattr(keras.layers, kind)(5, 3, use_bias=False, **options)
    geometry = Geometry.of(layer)
    x = tf.random.stateless_normal((2, *[6] * geometry.axes, 4), (0, 0))
    expected = layer(x)
    kernel = np.swapaxes(layer.kernel, -1, -2) if geometry.transposed else layer.kernel.numpy()
    convolve = tf.function(
        lambda x: TunedKernels().convolve(x, tf.constant(kernel), geometry),
        input_signature=[tf.TensorSpec((None, *[None] * geometry.axes, 4))],
        autograph=False,
    )
    np.testing.assert_allclose(convolve(x), expected, atol=1e-5)


def test_an_output_padding_is_refused():
    with pytest.raises(ValueError, match="output_padding"):
        Geometry.of(keras.layers.Conv2DTranspose(4, 3, 2, output_padding=1))


@pytest.mark.slow
def test_fault_tensorflow_has_no_dilated_3d_convolution_on_a_cpu_without_onednn():
    code = """
import tensorflow as tf
x, kernel = tf.ones((1, 3, 3, 3, 1)), tf.ones((2, 2, 2, 1, 1))
try:
    tf.nn.conv3d(x, kernel, [1] * 5, "VALID", dilations=[1, 2, 2, 2, 1])
except tf.errors.OpError as error:
    print(error.message)
"""
    out = run_python(code, env={"TF_ENABLE_ONEDNN_OPTS": "0", "CUDA_VISIBLE_DEVICES": ""})
    assert "dilat" in out
