"""Exporting models of signals, volumes and tokens."""

from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import litert, onnx_file, saved_model
from support import scramble

RUNTIMES = {"m.tflite": litert, "m.onnx": onnx_file, "m": saved_model}


def signal_net():
    """Its inputs are far from any range of pixels."""
    inputs = 1000 + 300 * np.random.default_rng(0).standard_normal((40, 24, 2), "float32")
    stack = [
        layers.Normalization(mean=1000, variance=300**2),
        layers.Conv1D(4, 3, padding="causal", dilation_rate=2),
        layers.BatchNormalization(),
        layers.UpSampling1D(2),
    ]
    return scramble(keras.Sequential([keras.Input((24, 2)), *stack])), inputs


def volume_net():
    inputs = np.random.default_rng(0).standard_normal((40, 4, 4, 4, 1), "float32")
    stack = [layers.Conv3D(3, 3), layers.BatchNormalization(), layers.Flatten(), layers.Dense(1)]
    return scramble(keras.Sequential([keras.Input((4, 4, 4, 1)), *stack])), inputs


def token_net(dtype="int32", vocabulary=1000):
    tokens = keras.Input((6,), dtype=dtype)
    x = layers.Embedding(vocabulary, 8)(tokens)
    x = layers.Dense(2)(layers.Dense(8, "relu")(x))
    inputs = np.random.default_rng(0).integers(0, vocabulary, (40, 6)).astype(dtype)
    return keras.Model(tokens, x), inputs


@pytest.mark.parametrize("name", RUNTIMES)
@pytest.mark.parametrize("build", [signal_net, volume_net, token_net])
def test_a_float_file_is_the_model_and_says_nothing_of_pixels(build, name, capsys):
    model, inputs = build()
    report = sb.export(model, name)
    found = RUNTIMES[name].load(Path(name))(inputs[:3])[0]
    np.testing.assert_allclose(found, model(inputs[:3]), atol=1e-4)
    assert report.input.dtype == inputs.dtype and report.resizing is None
    assert "pixels" not in "".join(capsys.readouterr()).lower()


def test_tokens_in_a_float_input_stay_within_the_vocabulary():
    model, _ = token_net("float32", vocabulary=5)
    assert sb.export(model, "m.tflite").largest_difference < 1e-5


@pytest.mark.parametrize(
    ("build", "name", "io", "input_type"),
    [
        (signal_net, "m.tflite", "int8", "int8"),
        (signal_net, "m.onnx", "float32", "float32"),
        (token_net, "m.tflite", "int8", "int32"),
        (token_net, "m.onnx", "float32", "int32"),
    ],
)
def test_an_int8_file_stays_close(build, name, io, input_type):
    model, inputs = build()
    report = sb.export(model, name, int8=True, calibration_images=inputs, io=io, batch_size=1)
    assert 0 < report.comparison.outputs[0].error_to_spread < 0.1 and not report.warnings
    assert report.input.dtype == input_type
    assert name == "m.onnx" or not report.operations.in_float


def test_what_int8_leaves_in_float_is_named():
    model, inputs = volume_net()
    report = sb.export(model, "m.tflite", int8=True, calibration_images=inputs, batch_size=1)
    assert "Left in float32: CONV_3D" in str(report) and not report.warnings
