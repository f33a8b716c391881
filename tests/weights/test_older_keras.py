"""`make test-oldest` meets an older Keras. These tests do its extra work on any."""

import json
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.weights import older_keras
from keras_sharedbasis.weights.saved import load_saved_model
from support import ROOT, pixels

OWN = ROOT / "tests" / "releases" / "v2" / "own.keras"  # saved by Keras 3.16


@pytest.fixture(autouse=True)
def as_if_older(monkeypatch):
    monkeypatch.setattr(older_keras, "IS_OLDER", True)


def config_text(path):
    with zipfile.ZipFile(path) as file:
        return file.read("config.json").decode()


def test_newer_arguments_are_dropped_only_at_their_defaults():
    config = config_text(OWN).replace('"renorm_momentum": 0.99', '"renorm_momentum": 0.5', 1)
    assert "input_axes" in config and config.count("renorm_momentum") == 2
    with zipfile.ZipFile("newer.keras", "w") as file:
        file.writestr("config.json", config)
    with older_keras.readable_file(Path("newer.keras")) as copy:
        left = config_text(copy)
    assert "input_axes" not in left and left.count("renorm_momentum") == 1


def test_layers_ops_and_activations_still_load():
    images = keras.Input((8, 8, 3))
    x = keras.layers.Conv2D(2, 1, activation=keras.ops.tanh, kernel_regularizer="l2")(images / 255)
    model = keras.Model(images, keras.layers.Activation("gelu")(keras.ops.mean(x, (1, 2))))
    model.compile("adam", keras.losses.mean_squared_error, metrics=["mae"])
    model.save("mine.keras")
    np.testing.assert_array_equal(load_saved_model(Path("mine.keras"))(pixels()), model(pixels()))


@pytest.mark.parametrize(
    ("module", "kind", "config"),
    [
        ("keras.utils", "function", "set_random_seed"),
        ("keras", "function", "utils.set_random_seed"),
        ("keras.src.utils.rng_utils", "set_random_seed", {}),
        ("keras.callbacks", "CSVLogger", {"filename": "log.csv"}),
        ("keras.layers", "TFSMLayer", {"filepath": "absent"}),
    ],
)
def test_what_is_no_part_of_a_model_is_refused_before_keras_sees_it(module, kind, config):
    content = json.loads(config_text(OWN))
    entry = {"module": module, "class_name": kind, "config": config}
    content["config"]["layers"][2]["config"]["activation"] = entry
    with zipfile.ZipFile("odd.keras", "w") as file:
        file.writestr("config.json", json.dumps(content))
    with pytest.raises(sb.UserError, match="cannot load safely"):
        load_saved_model(Path("odd.keras"))
