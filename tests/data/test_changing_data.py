"""Data that is replaced between two starts of a run, or that goes while it is in use."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from data_samples import put, put_classes, put_coco
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.data import fingerprint, sources
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.files.file_states import DataVanished
from keras_sharedbasis.data.pipeline.batches import evaluation_batches, training_batches
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.pipeline.loader import WORKERS_VARIABLE
from keras_sharedbasis.data.sources import open_data
from keras_sharedbasis.data.tfds.records import Records, TFRecordFiles
from keras_sharedbasis.training.checkpoints import Checkpointer
from keras_sharedbasis.utils.errors import UserError
from support import write_class_folders

ONE_DEVICE = tf.distribute.get_strategy()


def examples_in(data):
    if data.endswith("coco"):
        return DetectionExamples(open_detection_data(data)["train"], ["brick"], 16, False)
    return LabelledExamples(open_data(data)["train"], (4, 4))


def content_of(data):
    return fingerprint.content_fingerprint({"train": examples_in(data)})


def save_arrays(value):
    images = np.zeros((5000, 2, 2, 3), "uint8")
    images[4999, 1, 1, 2] = value
    np.savez("d/a.npz", images=images, labels=np.arange(5000) % 2)


def move_a_box():
    content = json.loads(Path("d/coco/train.json").read_text())
    content["annotations"][2]["bbox"][0] += 1
    Path("d/coco/train.json").write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("data", "change"),
    [
        ("folders", lambda: put("d/folders/dog/1.bmp", 0)),  # of the same size in bytes
        ("a.npz", lambda: save_arrays(1)),
        ("coco", lambda: Image.new("RGB", (96, 64)).save("d/coco/p3.jpg")),
        ("coco", move_a_box),
    ],
)
def test_the_fingerprint_follows_a_copy_and_notices_one_replaced_image(data, change):
    put_classes("d/folders", suffix=".bmp")
    put_coco("d/coco/train.json", "d/coco")
    save_arrays(0)
    shutil.copytree("d", "copy", copy_function=shutil.copyfile)
    assert content_of(f"d/{data}") == content_of(f"copy/{data}")
    change()
    assert content_of(f"d/{data}") != content_of(f"copy/{data}")


def test_an_image_outside_the_sample_is_known_by_its_size(monkeypatch):
    monkeypatch.setattr(fingerprint, "_SAMPLED_IMAGES", 1)
    put_classes("d")
    before = content_of("d")
    Image.effect_noise((9, 9), 50).save("d/frog/1.png")
    assert content_of("d") != before


def test_a_run_with_no_record_of_the_content_resumes_and_one_with_another_does_not():
    config = {"data": "d", "data_fingerprint": "labels"}
    for name, content in (("old", {}), ("new", {"data_content": "first"})):
        Path(name).mkdir()
        RunFolder(Path(name)).start(config | content)
    RunFolder(Path("old")).check_same(config | {"data_content": "second"})
    RunFolder(Path("new")).check_same(config | {"data": "moved", "data_content": "first"})
    with pytest.raises(UserError, match='images in "d" are not those'):
        RunFolder(Path("new")).check_same(config | {"data_content": "second"})


@pytest.fixture
def linked():
    """A data set of links, one of which is broken, and one of whose files is damaged."""
    put_classes("store")
    shutil.copytree("store", "d", copy_function=lambda a, b: Path(b).symlink_to(Path(a).resolve()))
    Path("store/cat/1.png").unlink()
    Path("store/dog/1.png").write_bytes(b"")
    return examples_in("d")


@pytest.mark.parametrize(
    "loss",
    [
        lambda: Path("d/frog/1.png").unlink(),
        lambda: Path("store/frog/1.png").unlink(),
        lambda: Path("store/frog/1.png").write_bytes(b""),
        lambda: shutil.rmtree("store"),
    ],
)
def test_evaluation_stops_if_an_image_goes(linked, loss):
    batches = evaluation_batches(linked, 2, ONE_DEVICE)
    loss()
    with pytest.raises(DataVanished, match=r"\.png"):
        list(batches)


def test_what_was_damaged_from_the_start_is_skipped_even_once_it_is_deleted(linked):
    for _ in range(2):
        found = np.concatenate([b["index"] for b in evaluation_batches(linked, 2, ONE_DEVICE)])
        assert found.tolist() == [0, -1, 2, -1, 4, 5]
        Path("d/dog/1.png").unlink(missing_ok=True)


def test_training_stops_in_one_error_if_a_worker_finds_the_data_gone(monkeypatch, capfd):
    monkeypatch.setenv(WORKERS_VARIABLE, "1")
    put_classes("d")
    with pytest.raises(DataVanished):
        for step, batch in enumerate(
            training_batches(examples_in("d"), 2, 1, 0, range(500), ONE_DEVICE)
        ):
            assert np.min(batch["images"]) > 0  # no placeholder is trained on
            if step == 30:
                Path("d").rename("gone")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("loss", [Path.unlink, Path.touch])
def test_a_tfds_shard_that_goes_or_is_cut_short_is_named(loss):
    Path("shard").write_bytes(b"")
    loss(Path("shard"))
    records = Records("x", TFRecordFiles(["shard"], np.array([[0, 12, 40]])), (), "image")
    with pytest.raises(DataVanished, match='"shard"'):
        records.image(0)


@pytest.mark.slow
def test_a_run_whose_data_goes_keeps_its_checkpoint_and_resumes_only_on_the_same_images(
    cli, tiny_file, monkeypatch
):
    def train(data):
        flags = ("--batch-size", 4, "--epochs", 3, "--output", "run")
        return cli("train", "--weights", tiny_file, "--data", data, *flags)

    def save_then_lose_an_image(checkpointer):
        save(checkpointer)
        Path("d/val/r/0.png").unlink(missing_ok=True)

    for split in ("train", "val"):
        write_class_folders(Path("d", split), each=2)
    shutil.copytree("d", "copy")
    save = Checkpointer.save
    with monkeypatch.context() as patch:
        patch.setattr(Checkpointer, "save", save_then_lose_an_image)
        stopped = train("d")
    assert stopped.status == 1 and "Skipping" not in stopped.err
    assert '0.png" has vanished' in stopped.err.splitlines()[-1]
    assert Path("run/checkpoint.npz").exists() and not Path("run/metrics.json").exists()

    shutil.copy("d/val/g/1.png", "d/val/r/0.png")
    train("d").assert_refused("are not those")
    resumed = train("copy")
    assert resumed.status == 0 and "Resuming at step 2" in resumed.err


def test_evaluate_gives_no_score_if_an_image_goes(cli, tiny_file, monkeypatch):
    def open_then_lose_an_image(*args, **options):
        opened = open_split(*args, **options)
        Path("d/b/2.png").unlink()
        return opened

    write_class_folders(Path("d"), each=2)
    open_split = sources.open_split
    monkeypatch.setattr(sources, "open_split", open_then_lose_an_image)
    result = cli("evaluate", tiny_file, "--data", "d")
    assert (result.status, result.out) == (2, "")
    assert '2.png" has vanished' in result.err.splitlines()[-1]
