"""Integer files, metadata, and the files as other programs read them."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.tools import flatbuffer_utils
from keras import layers
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import exporting, litert, onnx_file
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from support import pixels, striped_images, tiny_net

NAMES = ["red", "grün", "blue"]


def colour_net(scale=1.0):
    """It names the strongest colour, surely only if `scale` times its input is about 0..1."""
    images = keras.Input((8, 8, 3))
    x = layers.Flatten()(layers.Conv2D(3, 1, name="conv")(images))
    model = keras.Model(images, layers.Dense(3, "softmax", use_bias=False, name="top")(x))
    model.get_layer("conv").set_weights([scale * np.eye(3)[None, None], np.zeros(3)])
    model.get_layer("top").set_weights([np.tile(np.eye(3), (64, 1)) / 16])
    return model


def misaligned_buffers(content):
    model = schema.Model.GetRootAs(content)
    buffers = [model.Buffers(n) for n in range(model.BuffersLength())]
    return sum(b._tab.Vector(b._tab.Offset(4)) % 16 != 0 for b in buffers if b.DataLength())


@pytest.mark.parametrize(("io", "batch", "black"), [("uint8", 1, 0), ("int8", 3, -128)])
def test_an_integer_file_has_no_float_or_shape_op_and_takes_bytes(io, batch, black, capsys):
    model, dim = colour_net(), striped_images(20)[0] / 400 + 0.1
    options = {"calibration_images": dim, "io": io, "batch_size": batch}
    report = sb.export(model, "m.tflite", int8=True, **options)
    assert (report.agreement, report.held_out_images) == (1, 4) and report.largest_difference < 0.02
    runtime = Interpreter(model_path="m.tflite")
    assert all(tensor["dtype"] != np.float32 for tensor in runtime.get_tensor_details())
    assert "SHAPE" not in [op["op_name"] for op in runtime._get_ops_details()]
    (given,), (result,) = runtime.get_input_details(), runtime.get_output_details()
    assert (
        given["dtype"] == result["dtype"] == np.dtype(io) and given["shape_signature"][0] == batch
    )
    assert given["quantization"] == pytest.approx((1 / 255, black))
    for told, found in ((report.input, given), (report.outputs[0], result)):
        assert (told.dtype, told.shape) == (io, tuple(found["shape"]))
        assert (told.scale, told.zero_point) == found["quantization"]
    printed = capsys.readouterr().out
    assert f'"images": {io} ({batch}, 8, 8, 3), scale 0.0039215689, zero point {black}' in printed
    assert "RGB in 0..1" in printed and "Resizing: not known" in printed
    stored = litert.load(Path("m.tflite")).signature
    assert (stored.dtype, stored.batch_size, stored.pixels) == (io, batch, "0..1")


def test_a_model_of_uint8_pixels_gives_an_integer_file():
    images = keras.Input((8, 8, 3), dtype="uint8")
    model = keras.Model(images, colour_net()(layers.Rescaling(1 / 255)(images)))
    options = {"calibration_images": striped_images(10)[0], "io": "uint8", "batch_size": 1}
    assert sb.export(model, "m.tflite", int8=True, **options).largest_difference < 0.02


def test_buffers_are_aligned_though_the_schemas_own_writer_does_not_align_them():
    sb.export(tiny_net(), "m.tflite")
    content = Path("m.tflite").read_bytes()
    assert misaligned_buffers(content) == 0
    model = flatbuffer_utils.read_model_from_bytearray(bytearray(content))
    assert misaligned_buffers(flatbuffer_utils.convert_object_to_bytearray(model)) > 0
    assert b"TFLITE_METADATA" in [entry.name for entry in model.metadata]


def test_int8_is_measured_on_other_images_and_low_agreement_is_warned_of(monkeypatch, capsys):
    """The colours differ by far less than a step of the quantised input."""
    images = 100 + pixels(40) / 2000
    images[:, 0, 0] = 255
    calibrated, measured = set(), set()
    write, measure = litert.write, exporting.checking.measure

    def spy_write(serving, path):
        calibrated.update(batch.tobytes() for batch in serving.calibration_batches())
        write(serving, path)

    def spy_measure(file, model, serving, images, tolerance):
        measured.update(image.tobytes() for image in images[:])
        return measure(file, model, serving, images, tolerance)

    monkeypatch.setattr(litert, "write", spy_write)
    monkeypatch.setattr(exporting.checking, "measure", spy_measure)
    endless = tf.data.Dataset.from_tensor_slices(images).repeat().batch(16)
    report = sb.export(colour_net(), "m.tflite", int8=True, calibration_images=endless)
    assert (len(calibrated), len(measured), calibrated & measured) == (32, 8, set())
    assert report.agreement < 0.9 and "warning: The int8 file agrees" in capsys.readouterr().err


def test_an_onnx_file_takes_a_fixed_batch():
    sb.export(tiny_net(), "m.onnx", int8=True, calibration_images=pixels(5), batch_size=3)
    assert onnx_file.load(Path("m.onnx")).input.shape == (3, 8, 8, 3)


def test_the_reference_is_the_users_model_in_true_float32(monkeypatch):
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind=None: [gpu])
    keras.config.set_dtype_policy("mixed_float16")
    model, seen = colour_net(), []
    call = model.call

    def spy(*args, **kwargs):
        tensor_float = tf.config.experimental.tensor_float_32_execution_enabled()
        seen.append((tensor_float, model.get_layer("conv").compute_dtype))
        return call(*args, **kwargs)

    monkeypatch.setattr(model, "call", spy)
    sb.export(model, "m.onnx")
    assert set(seen) == {(False, "float32")}
    model(pixels())
    assert seen[-1] == (True, "float16")


MEDIAPIPE = """
import json, sys
import mediapipe as mp
with mp.tasks.vision.ImageClassifier.create_from_model_path(sys.argv[1]) as classifier:
    found = [classifier.classify(mp.Image.create_from_file(photo)) for photo in sys.argv[2:]]
best = [result.classifications[0].categories[0] for result in found]
print(json.dumps([[category.category_name, category.score] for category in best]))
"""


@pytest.fixture(scope="module")
def offline():
    """MediaPipe reports its use to Google and has no switch for that, so it gets no network."""
    folder = os.environ.get("MEDIAPIPE_PATH", "")  # its pins clash with ours, so it lives apart
    if not (folder or importlib.util.find_spec("mediapipe")):
        pytest.skip("needs mediapipe, or MEDIAPIPE_PATH")
    command = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*command, "true"]).returncode:
        pytest.skip("needs a network namespace, to keep MediaPipe offline")
    return [*command, "env", f"PYTHONPATH={folder}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("taken", "scale", "io"),
    [("0..255", 1 / 255, "float32"), ("-1..1", 0.5, "float32"), ("0..1", 1, "uint8")],
)
def test_mediapipe_names_photos_as_we_do(offline, cli, taken, scale, io):
    model = with_metadata(colour_net(scale), class_names=NAMES, pixels=taken)
    model.save("m.keras")
    images = striped_images(30)[0]
    photos = [f"{number}.png" for number in range(3)]
    for name, image in zip(photos, images, strict=False):
        Image.fromarray(image).save(name)
    typical = signature_of(model).prepare(images)
    sb.export(model, "m.tflite", int8=io != "float32", calibration_images=typical, io=io)
    command = [*offline, sys.executable, "-c", MEDIAPIPE, "m.tflite", *photos]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    theirs, ours = json.loads(done.stdout), cli("predict", "m.keras", *photos, "--json").json()
    assert [name for name, _ in theirs] == [answer["label"] for answer in ours] == NAMES
    tolerance = 1e-4 if io == "float32" else 0.02
    expected = [answer["probability"] for answer in ours]
    assert [score for _, score in theirs] == pytest.approx(expected, abs=tolerance)
