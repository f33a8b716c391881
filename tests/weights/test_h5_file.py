"""Models that Keras 2 saved, as most `.h5` files are."""

import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pytest

from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.saved import load_saved_model, save_model

KERAS_2 = Path(__file__).with_name("keras2.h5")
LAYERS = Path(__file__).with_name("keras2_layers.zip")
RAMP = np.linspace(0, 255, 384, dtype="float32").reshape(2, 8, 8, 3)


def test_a_keras_2_model_gives_its_recorded_outputs_though_keras_cannot_load_it():
    with pytest.raises((TypeError, ValueError)):
        keras.saving.load_model(KERAS_2, compile=False)
    with h5py.File(KERAS_2) as file:
        expected = file.attrs["expected"]
    model = load_saved_model(KERAS_2)
    np.testing.assert_allclose(model(RAMP, training=False), expected, 0, 1e-6)
    save_model(model, Path("m.keras"))
    again = load_saved_model(Path("m.keras"))
    np.testing.assert_allclose(again(RAMP, training=False), expected, 0, 1e-6)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"LeakyReLU"', '"Mine"', "{'Mine': Mine}"),
        ('"LeakyReLU"', '"Lambda"', "Lambda layer"),
        ("math.truediv", "math.cumsum", "tf.math.cumsum"),
        ('"units": 3', '"units": 4', "does not fit"),
        ('"LeakyReLU"', '"Solarization"', "Solarization.*otherwise than Keras 2"),
        ('"softmax"', '"hard_swish"', "hard_swish.*otherwise than Keras 2"),
    ],
)
def test_what_cannot_be_built_from_it_is_named(old, new, words):
    with h5py.File(shutil.copy(KERAS_2, "m.h5"), "r+") as file:
        file.attrs["model_config"] = file.attrs["model_config"].replace(old, new)
    with pytest.raises(UserError, match=words):
        load_saved_model(Path("m.h5"))


@pytest.mark.parametrize(
    "name", ["images.h5", "images.keras", "sequences.h5", "volumes.h5", "films.h5"]
)
def test_each_layer_computes_what_it_did_in_keras_2(name):
    with zipfile.ZipFile(LAYERS) as archive:
        archive.extractall(members=[name, f"{name}.npz"])
    assert_gives_recorded_outputs(name, f"{name}.npz")


def assert_gives_recorded_outputs(model_file, recording):
    with np.load(recording) as recorded:
        expected = dict(recorded)
    outputs = load_saved_model(Path(model_file))(expected.pop("x"), training=False)
    for (layer, wanted), found in zip(expected.items(), outputs, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-5, 1e-5, err_msg=layer)


def test_the_group_names_of_keras_2_13_are_read():
    """It kept the layers under another name, and counted each of them twice."""
    with zipfile.ZipFile(LAYERS) as archive, archive.open("images.keras") as inner:
        members = zipfile.ZipFile(io.BytesIO(inner.read()))
        archive.extract("images.keras.npz")
    with h5py.File(members.extract("model.weights.h5"), "r+") as file:
        for name in list(file["layers"]):
            doubled = re.sub(r"(?<=_)\d+$", lambda number: str(2 * int(number[0])), name)
            file.move(f"layers/{name}", f"_layer_checkpoint_dependencies/{doubled}")
        del file["layers"]
    with zipfile.ZipFile("m.keras", "w") as changed:
        changed.write("model.weights.h5")
        for name in ("config.json", "metadata.json"):
            changed.writestr(name, members.read(name))
    assert_gives_recorded_outputs("m.keras", "images.keras.npz")


def write_sequential(path, middle, version="2.15.0", as_list=False, backend="tensorflow"):
    """x / 64 - 2, then `middle`, then a head that passes on its three features."""
    initializer = {"class_name": "GlorotUniform", "config": {"seed": None, "dtype": "float32"}}
    stack = [
        ("Rescaling", {"batch_input_shape": [None, 16, 16, 3], "scale": 1 / 64, "offset": -2}),
        *middle,
        ("Dense", {"units": 3, "use_bias": False, "kernel_initializer": initializer}),
    ]
    entries = [{"class_name": kind, "config": {"name": kind.lower(), **c}} for kind, c in stack]
    config = entries if as_list else {"name": "net", "layers": entries}
    with h5py.File(path, "w") as file:
        file.attrs["keras_version"], file.attrs["backend"] = version, backend
        file.attrs["model_config"] = json.dumps({"class_name": "Sequential", "config": config})
        group = file.create_group("model_weights/dense")
        file["model_weights"].attrs["layer_names"] = ["dense"]
        group.attrs["weight_names"] = ["dense/kernel:0"]
        group["dense/kernel:0"] = np.eye(3, dtype="float32")
    return Path(path)


MEAN = ("GlobalAveragePooling2D", {})
COLOUR = np.array([170, 120, 100], "float32")
FLAT = np.full((1, 16, 16, 3), COLOUR)
DOTTED = np.full((1, 16, 16, 3), (0, 160, 0), "float32")
DOTTED[:, ::2, ::2, 0] = 255  # red dots, which resizing averages away


@pytest.mark.parametrize(
    ("middle", "image", "features"),
    [
        (
            [("Activation", {"activation": "hard_sigmoid"}), MEAN],
            FLAT,
            0.2 * (COLOUR / 64 - 2) + 0.5,
        ),
        (
            [("RandomCrop", {"height": 8, "width": 8, "seed": None}), ("GlobalMaxPooling2D", {})],
            DOTTED,
            np.array([255 / 4, 160, 0]) / 64 - 2,
        ),
        ([("SpatialDropout2D", {"rate": 0.2, "noise_shape": None}), MEAN], FLAT, COLOUR / 64 - 2),
    ],
    ids=["hard_sigmoid", "RandomCrop", "SpatialDropout2D"],
)
def test_keras_2s_meaning_is_kept_also_in_a_new_file(middle, image, features):
    model = load_saved_model(write_sequential("m.h5", middle))
    save_model(model, Path("m.keras"))
    for loaded in (model, load_saved_model(Path("m.keras"))):
        np.testing.assert_allclose(loaded(image, training=False)[0], features, atol=1e-5)


@pytest.mark.parametrize(
    ("path", "options"), [("m.h5", {"version": "2.1.6", "as_list": True}), ("hdf5.keras", {})]
)
def test_the_layouts_of_early_keras_2_are_read(path, options):
    model = load_saved_model(write_sequential(path, [MEAN], **options))
    np.testing.assert_allclose(model(FLAT)[0], COLOUR / 64 - 2, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"), [({"backend": "theano"}, "Theano"), ({"version": "1.2.2"}, "Keras 1")]
)
def test_a_file_whose_kernels_mean_something_else_is_refused(options, words):
    with pytest.raises(UserError, match=words):
        load_saved_model(write_sequential("m.h5", [MEAN], **options))
