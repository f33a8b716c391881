"""Calibration images come as arrays, streams or files, and read alike."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from keras_sharedbasis.data.calibration import as_calibration, calibration_from_data
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.utils.errors import UserError

X = np.random.default_rng(0).integers(0, 256, (10, 8, 8, 3), "uint8")
Y = np.arange(10)


@pytest.fixture(scope="module")
def model():
    return keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Conv2D(2, 1)])


SOURCES = {
    "array": lambda: X,
    "tensor": lambda: tf.constant(X),
    "array and labels": lambda: (X, Y),
    "list of images": lambda: list(X),
    "nested lists": lambda: X.tolist(),
    "list of batches": lambda: [X[:3], X[3:]],
    "dataset": lambda: tf.data.Dataset.from_tensor_slices(X).batch(4),
    "labelled dataset": lambda: tf.data.Dataset.from_tensor_slices((X, Y)).batch(4),
    "unbatched dictionaries": lambda: tf.data.Dataset.from_tensor_slices({"image": X, "id": Y}),
    "loader of lists": lambda: ([X[n : n + 5], Y[n : n + 5]] for n in (0, 5)),
    "endless": lambda: itertools.cycle([(X[:7], Y[:7]), (X[7:], Y[7:])]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_inputs(name, model):
    images = as_calibration(SOURCES[name](), model, limit=10)
    assert images.shape == X.shape and images[0].dtype == "float32"
    np.testing.assert_array_equal(np.concatenate(list(images.batches(3))), X)
    held_out, rest = images.split(0.2)
    assert len(held_out) == 2 and sorted([*held_out.rows, *rest.rows]) == list(range(10))


@pytest.mark.parametrize("bad", [[], X[:, :4], [X[0], X[1, :4]], X * np.nan, "photos", None, X[0]])
def test_what_the_model_cannot_take_is_refused(bad, model):
    with pytest.raises(UserError, match="image"):
        as_calibration(bad, model)


def test_images_outside_a_known_range_are_warned_of(model, capsys):
    as_calibration(X / 255, model, pixels="0..1")
    assert not capsys.readouterr().err
    as_calibration(X, model, pixels="0..1")
    assert "takes pixels in 0..1" in capsys.readouterr().err


def test_files_stay_on_disk_and_come_in_the_models_range(model, tmp_path):
    Image.fromarray(X[0]).save(tmp_path / "good.png")
    (tmp_path / "bad.png").write_bytes(b"no image")
    images = calibration_from_data(str(tmp_path), None, with_metadata(model, pixels="0..1"), 5)
    assert isinstance(images.stored, np.memmap)
    np.testing.assert_allclose(images[:], X[:1] / 255, atol=1e-6)
