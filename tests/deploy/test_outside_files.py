"""Running `.tflite` and `.onnx` classifiers that other converters wrote."""

import json
import zipfile
from pathlib import Path

import flatbuffers
import numpy as np
import onnx
import pytest
import tensorflow as tf
from onnx import helper, numpy_helper
from PIL import Image
from scipy import special

from keras_sharedbasis.deploy import litert_metadata, litert_storage

COLOUR = np.array([40.0, 200, 120])
NAMES = ["red", "grün", "blue"]


@pytest.fixture
def predict(cli):
    Image.fromarray(np.full((4, 4, 3), COLOUR, "uint8")).save("image.png")

    def run(path, *flags):
        result = cli("predict", path, "image.png", "--json", *flags)
        return result.json()[0], result.err

    return run


def assert_scores(answer, real_values, tolerance=1e-4):
    assert answer["probability"] == pytest.approx(special.softmax(real_values)[1], abs=tolerance)


def write_tflite(io=None, low=0.0, high=1.0):
    """The softmax of each channel's mean, over the width of the range. It has no signature."""

    @tf.function(input_signature=[tf.TensorSpec((1, 4, 4, 3), name="camera")], autograph=False)
    def classify(x):
        return tf.nn.softmax(tf.reduce_mean(x, (1, 2)) * (1 / (high - low)))

    converter = tf.lite.TFLiteConverter.from_concrete_functions([classify.get_concrete_function()])
    if io:
        typical = [[np.full((1, 4, 4, 3), value, "float32")] for value in (low, high)]
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: typical
        converter.inference_input_type = converter.inference_output_type = tf.as_dtype(io)
    model = litert_storage.unpack(converter.convert())
    model.signatureDefs = None
    Path("m.tflite").write_bytes(litert_storage.pack(model))
    return model


@pytest.mark.parametrize(
    ("io", "low", "high", "is_known"),
    [("int8", 0, 255, True), ("uint8", -1, 1, True), ("int8", 0, 1, True), ("int8", -9, 5, False)],
)
def test_a_quantised_input_shows_its_range(predict, io, low, high, is_known):
    write_tflite(io, low, high)
    answer, notices = predict("m.tflite")
    assert_scores(answer, COLOUR / 255, 0.01)
    assert ("--pixels" not in notices) == is_known


def test_a_float_input_shows_none(predict):
    write_tflite()
    assert "--pixels" in predict("m.tflite")[1]
    assert_scores(predict("m.tflite", "--pixels", "0..1")[0], COLOUR / 255)


def test_labels_and_normalization_are_read_from_the_metadata(predict):
    model = write_tflite()
    mean, deviation = np.array([[10, 150, 30], [90, 20, 70]], "float32")
    given = {4: [{0: 1, 1: {0: mean, 1: deviation}}]}
    result = {6: [{0: "readme.txt", 2: 1}, {0: "colours_en.txt", 2: 2}]}
    builder = flatbuffers.Builder()
    builder.Finish(litert_metadata._pack(builder, {3: [{2: [given], 3: [result]}]}), b"M001")
    litert_storage.attach(model, "TFLITE_METADATA", bytes(builder.Output()))
    Path("m.tflite").write_bytes(litert_storage.pack(model))
    with zipfile.ZipFile("m.tflite", "a") as archive:
        archive.writestr("readme.txt", "not\nthe\nlabels")
        archive.writestr("colours_en.txt", "\r\n".join(NAMES) + "\r\n\r\n")
    answer, notices = predict("m.tflite")
    assert answer["label"] == "grün" and "--pixels" not in notices
    assert_scores(answer, (COLOUR - mean) / deviation)
    assert_scores(predict("m.tflite", "--pixels", "0..1")[0], COLOUR / 255)


def write_onnx(dtype="float32", shape=("batch", 3, 4, 4), entries=None, extra_inputs=()):
    """The same, channels first, with its softmax in steps and an open number of classes."""
    nodes = [
        helper.make_node("Cast", ["input.1"], ["real"], to=onnx.TensorProto.FLOAT),
        helper.make_node("ReduceMean", ["real"], ["means"], axes=[2, 3], keepdims=0),
        helper.make_node("Div", ["means", "white"], ["logits"]),
        helper.make_node("Exp", ["logits"], ["odds"]),
        helper.make_node("ReduceSum", ["odds"], ["total"], axes=[1]),
        helper.make_node("Div", ["odds", "total"], ["495"]),
    ]
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    inputs = [helper.make_tensor_value_info(n, kind, shape) for n in ("input.1", *extra_inputs)]
    outputs = [helper.make_tensor_value_info("495", onnx.TensorProto.FLOAT, [shape[0], "classes"])]
    white = numpy_helper.from_array(np.array(255, "float32"), "white")
    graph = helper.make_graph(nodes, "theirs", inputs, outputs, [white])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 11)], ir_version=7)
    helper.set_model_props(model, entries or {})
    onnx.save(model, "m.onnx")


@pytest.mark.parametrize(
    ("dtype", "shape", "flags"),
    [
        ("float32", ("batch", 3, 4, 4), ()),
        ("float16", (2, 3, 4, 4), ()),
        ("uint8", (1, 3, "height", "width"), ("--image-size", 8)),
    ],
)
def test_a_channels_first_onnx_file_is_run(predict, dtype, shape, flags):
    write_onnx(dtype, shape)
    assert_scores(predict("m.onnx", *flags)[0], COLOUR / 255)


@pytest.mark.parametrize(
    "entries",
    [
        {"labels": json.dumps(NAMES)},
        {"names": str(dict(enumerate(NAMES)))},
        {"id2label": json.dumps({"2": "blue", "1": "grün", "0": "red"})},
        {"classes": ", ".join(NAMES)},
    ],
    ids=lambda entries: next(iter(entries)),
)
def test_class_names_are_read_from_onnx_metadata(predict, entries):
    write_onnx(entries=entries)
    assert predict("m.onnx")[0]["label"] == "grün"


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_a_file_that_is_cut_short_is_refused(cli, predict, name):
    write_tflite()
    write_onnx()
    content = Path(name).read_bytes()
    for length in (0, 8, len(content) // 2):
        Path(name).write_bytes(content[:length])
        cli("predict", name, "image.png").assert_refused(name, "damaged")


def test_a_file_of_two_inputs_is_refused(cli, predict):
    write_onnx(extra_inputs=["depth"])
    cli("predict", "m.onnx", "image.png").assert_refused("m.onnx", "2 inputs")
