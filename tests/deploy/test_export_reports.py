"""What an export says about its file, and what it leaves alone."""

import shutil
import zipfile
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import litert_metadata, litert_storage
from keras_sharedbasis.graph.signature_edits import with_metadata
from support import pixels, striped_images


def small_net(*head):
    stem = [keras.Input((8, 8, 3)), layers.Rescaling(1 / 255), layers.Conv2D(2, 1, name="stem")]
    return keras.Sequential([*stem, *head])


def classifier(*names):
    model = small_net(layers.Flatten(), layers.Dense(2))
    return with_metadata(model, class_names=names) if names else model


def metadata_of(path):
    model = litert_storage.unpack(Path(path).read_bytes())
    return litert_storage.attachment(model, litert_metadata.KEY)


def test_a_ruined_mask_is_warned_of(capsys):
    """One channel is 1,000 times the other, which holds the mask and which int8 so loses."""
    model = small_net(layers.ReLU(), layers.Conv2D(1, 1, activation="sigmoid", name="mask"))
    kernel = np.array([[1000.0, 0], [0, 1], [0, 0]])
    model.get_layer("stem").set_weights([kernel[None, None], np.zeros(2)])
    model.get_layer("mask").set_weights([np.reshape([0, 8.0], (1, 1, 2, 1)), np.array([-4.0])])
    report = sb.export(model, "m.tflite", int8=True, calibration_images=pixels(30), verbose=False)
    assert report.agreement is None and report.comparison.outputs[0].overlap < 0.6
    (warning,) = report.warnings
    assert "overlap" in warning and warning in capsys.readouterr().err


def test_an_offset_does_not_hide_a_regressors_error_and_it_gets_no_labels():
    model = small_net(layers.GlobalAveragePooling2D(), layers.Dense(1, name="age"))
    model.get_layer("age").bias.assign([1000.0])
    report = sb.export(model, "m.tflite", int8=True, calibration_images=pixels(30))
    assert report.agreement is None and report.comparison.output_error < 0.01
    assert "of the spread" in report.warnings[0]
    assert not zipfile.is_zipfile("m.tflite") and b"labels.txt" not in metadata_of("m.tflite")


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (striped_images(1)[0] + pixels(30) / 100, ["hardly vary", "same answer"]),
        (np.zeros((30, 8, 8, 3)), ["blank"]),
        (pixels(1), ["One calibration image"]),
    ],
    ids=["fixed camera", "blank", "one"],
)
def test_poor_calibration_images_are_warned_of(images, words):
    report = sb.export(classifier(), "m.onnx", int8=True, calibration_images=images)
    assert all(word in " ".join(report.warnings) for word in words)


def test_the_stated_resizing_and_range_are_printed_and_stored():
    model = with_metadata(classifier("a", "b"), resize="squeeze", pixels="-1..1")
    report = sb.export(model, "m.tflite")
    assert "Resizing: squeeze the whole image" in str(report) and report.pixels == "RGB in -1..1"
    metadata = metadata_of("m.tflite")
    assert report.resizing.encode() in metadata
    np.testing.assert_array_equal(litert_metadata.read_normalization(metadata), [[127.5]] * 2)


def test_values_beyond_any_pixel_range_are_not_clipped_or_called_an_image():
    model = keras.Sequential([keras.Input((8, 8, 1)), layers.Conv2D(2, 1)])
    energies = 20 * pixels(20)[..., :1]
    report = sb.export(model, "m.tflite", int8=True, calibration_images=energies, io="uint8")
    assert 255 * report.input.scale > 5000 and not report.warnings
    assert litert_metadata.read_normalization(metadata_of("m.tflite")) is None


@pytest.fixture(scope="module")
def served_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export") / "served"
    sb.export(classifier("a", "b"), folder)
    return folder


@pytest.fixture
def served(served_once):
    return Path(shutil.copytree(served_once, "served"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "added",
    [
        "assets.extra/tf_serving_warmup_requests",
        "assets.extra/labels.txt",
        "assets/vocabulary.txt",
        "variables/backup",
        "notes.txt",
    ],
)
def test_a_saved_model_with_the_users_files_is_not_replaced(served, added):
    (served / added).parent.mkdir(exist_ok=True)
    (served / added).write_text("mine")
    before = contents(served)
    with pytest.raises(sb.UserError, match=Path(added).name):
        sb.export(classifier("a", "b"), served)
    assert contents(served) == before


def test_another_programs_saved_model_is_not_replaced():
    tf.saved_model.save(tf.Module(), "theirs")
    with pytest.raises(sb.UserError, match="did not write"):
        sb.export(classifier(), "theirs")


def test_our_own_saved_model_is_replaced_also_if_an_earlier_release_wrote_it(served):
    sb.export(classifier("c", "d"), served)
    assert (served / "assets.extra/labels.txt").read_text() == "c\nd\n"
    (served / "assets.extra/keras_sharedbasis.json").unlink()
    sb.export(classifier("c", "d"), served)
    assert (served / "assets.extra/keras_sharedbasis.json").exists()


def test_an_export_does_not_replace_its_input(cli, tiny_file):
    tiny_file.rename("m.onnx")
    tiny_file.symlink_to("m.onnx")
    cli("export", tiny_file, "--output", "m.onnx").assert_refused("would replace the input")


@pytest.mark.parametrize(
    ("name", "place"),
    [("m.tflite", "temporary folder"), ("m.onnx", "out"), ("served", "out")],
)
def test_a_full_disk_is_called_that(name, place):
    """A limit on the size of files makes each converter's own writing fail."""
    resource = pytest.importorskip("resource")
    model = small_net(layers.Flatten(), layers.Dense(4096))
    Path("out").mkdir()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(sb.UserError, match=f"disk is full in .*{place}"):
            sb.export(model, f"out/{name}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(Path("out").iterdir())
