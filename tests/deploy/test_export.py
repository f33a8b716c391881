import json
import zipfile
from pathlib import Path

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import litert, onnx_file, saved_model
from keras_sharedbasis.graph.signature_edits import with_metadata
from support import (
    CHECKPOINTS,
    CIFAR10_TEST,
    FAMILY_SAMPLES,
    needs_shared,
    pixels,
    scramble,
    tiny_net,
)

RUNTIMES = {"model.tflite": litert, "model.onnx": onnx_file, "model": saved_model}


def run_file(name, images):
    return RUNTIMES[name].load(Path(name))(images)[0]


@pytest.mark.parametrize("optimize", ["size", "latency"])
@pytest.mark.parametrize("name", RUNTIMES)
def test_a_users_net_gives_the_same_logits_at_any_batch_size(name, optimize, capsys):
    model = scramble(tiny_net())
    report = sb.export(model, name, optimize)
    np.testing.assert_allclose(run_file(name, pixels(5)), model(pixels(5)), 0, 1e-3)
    low, high = report.latency_quartiles_ms
    assert report.largest_difference < 1e-3 and 0 < low <= report.latency_ms <= high
    assert f"size {report.bytes:,} bytes" in capsys.readouterr().out
    assert [path.name for path in Path().iterdir()] == [name]


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[] if "resnet20" in name else [pytest.mark.slow])
        for name in FAMILY_SAMPLES
    ],
)
@pytest.mark.parametrize("name", ["model.tflite", "model.onnx"])
def test_a_size_export_matches_and_stores_each_basis_once(name, family):
    model = scramble(sb.create_model(family, 5, (32, 32, 3)))
    report = sb.export(model, name)
    np.testing.assert_allclose(run_file(name, pixels(2, 32)), model(pixels(2, 32)), 0, 1e-3)
    assert report.bytes <= 1.1 * 4 * sb.profile(model).parameters + 100_000


def test_fault_a_plain_conversion_copies_the_basis_into_every_layer():
    x = images = keras.Input((4, 4, 64))
    basis = sb.SharedBasis(64)
    for _ in range(4):
        x = layers.BatchNormalization()(sb.CoefficientConv(None)([x, basis(x)]))
    model = scramble(keras.Model(images, x))
    plain = tf.lite.TFLiteConverter.from_keras_model(model).convert()
    assert len(plain) > 3 * sb.export(model, "model.tflite").bytes


def test_class_names_travel_with_the_file():
    names = ["cat", "größe", "two words"]
    model = with_metadata(tiny_net(), class_names=names)
    for name in RUNTIMES:
        sb.export(model, name)
    assert zipfile.ZipFile("model.tflite").read("labels.txt").decode().splitlines() == names
    assert Path("model/assets.extra/labels.txt").read_text("utf-8").splitlines() == names
    assert json.loads(onnx.load("model.onnx").metadata_props[0].value) == names


def test_subclassed_and_mixed_precision_models_export():
    class Wrapper(keras.Model):
        def __init__(self):
            super().__init__()
            self.net = tiny_net()

        def call(self, x):
            return self.net(255 - x)

    keras.config.set_dtype_policy("mixed_bfloat16")
    model = Wrapper()
    expected = np.asarray(model(pixels()), "float32")
    assert sb.export(model, "model.tflite").largest_difference < 1e-3
    np.testing.assert_allclose(run_file("model.tflite", pixels()), expected, 0, 0.05)


@pytest.mark.parametrize("name", ["model.tflite", "model.onnx"])
def test_int8_through_the_command_stays_close(cli, tiny_file, stripes, name):
    report = cli(
        "export", tiny_file, "--output", name, "--int8", "--data", stripes, "--json"
    ).json()
    assert 1e-5 < report["largest_difference"] < 0.1
    assert report["held_out_images"] == 19 and report["agreement"] > 0.8
    assert report["input"]["shape"] == [None, 8, 8, 3] and "crop" in report["resizing"]


@needs_shared
@pytest.mark.slow
def test_int8_loses_at_most_half_a_point_on_cifar10():
    name = "cifar_resnet56_s16u1_double"
    model = sb.create_model(name)
    sb.load_torch_weights(model, CHECKPOINTS / f"{name}.pth")
    with np.load(CIFAR10_TEST) as data:
        images, labels = data["images"].astype("float32"), data["labels"]
    sb.export(model, "model.tflite", int8=True, calibration_images=images[:200])
    run = litert.load(Path("model.tflite"))
    answers = np.concatenate([run(batch)[0].argmax(1) for batch in np.split(images, 500)])
    recorded = json.loads((CHECKPOINTS / "expected.json").read_text())[name]["test_errors"]
    assert (answers != labels).sum() <= recorded + 50


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        ("model.h5", {}, "Unknown suffix"),
        ("absent/model.onnx", {}, "Cannot write"),
        ("papers", {}, "is not a SavedModel"),
        ("model.onnx", {"optimize": "speed"}, "optimize must be"),
        ("model.tflite", {"io": "uint8"}, "int8=True"),
        ("model.onnx", {"io": "int8", "int8": True}, ".tflite"),
        ("model.onnx", {"io": "float16"}, "io must be"),
        ("model.onnx", {"batch_size": 0}, "batch_size"),
        ("model.onnx", {"pixels": "0-1"}, "pixels must be"),
        ("model.onnx", {"int8": True}, "calibration_images"),
        ("model.onnx", {"int8": True, "calibration_images": pixels(2, 9)}, r"\(8, 8, 3\)"),
    ],
)
def test_a_bad_request_is_refused_before_converting(path, options, message, monkeypatch):
    monkeypatch.delattr(onnx_file, "write")
    Path("papers").mkdir()
    Path("papers/thesis.tex").touch()
    with pytest.raises(ValueError, match=message):
        sb.export(tiny_net(), path, **options)


def test_an_export_that_fails_its_check_leaves_the_old_file(monkeypatch):
    Path("model.tflite").write_bytes(b"old")
    monkeypatch.setattr(litert, "load", lambda _: lambda images: [np.full((1, 3), 9.0)])
    with pytest.raises(ValueError, match="differ"):
        sb.export(tiny_net(), "model.tflite")
    assert [path.read_bytes() for path in Path().iterdir()] == [b"old"]
