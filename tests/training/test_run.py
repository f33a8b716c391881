import errno
import json
import signal
from pathlib import Path

import keras
import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorflow import make_ndarray

from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.training import reporting
from support import (
    CIFAR10_TEST,
    assert_same_weights,
    needs_shared,
    saved_weights,
    tiny_net,
    write_class_folders,
)


@pytest.fixture
def train(cli, tiny_file, stripes):
    def run(*flags, output="run"):
        fixed = ("--batch-size", 16, "--epochs", 3, "--learning-rate", 0.1, "--output", output)
        return cli("train", "--weights", tiny_file, "--data", stripes, *fixed, *flags)

    return run


def metrics(run="run"):
    return json.loads(Path(run, "metrics.json").read_text())


def contents(run="run"):
    return {path: path.read_bytes() for path in Path(run).rglob("*") if path.is_file()}


def at_step(monkeypatch, number, action):
    steps = iter(range(1, 10**6))
    monkeypatch.setattr(
        reporting.ProgressBar, "after_step", lambda *_: next(steps) == number and action()
    )


def test_a_run_learns_and_leaves_a_whole_folder(train, cli, stripes):
    result = train("--epochs", 8)
    assert result.status == 0 and "val_top1: 100.00%" in result.out
    assert {"config.json", "curves.png", "metrics.json", "model.keras", "tensorboard"} == {
        path.name for path in Path("run").glob("[!.]*")
    }
    assert json.loads(Path("run/config.json").read_text())["format_version"] == 2
    assert (metrics()["epochs"], metrics()["parameters"]) == (8, 1607)
    assert cli("evaluate", "run/model.keras", "--data", stripes, "--json").json()["top1"] > 0.95

    events = EventAccumulator("run/tensorboard", {"tensors": 0}).Reload()
    assert "on the CPU" in result.err and "val: 10 images, held out" in result.err
    speed = ("images_per_second", "input_wait")
    for tag in ("cross_entropy", "penalty", "learning_rate", "top1", "top5", *speed):
        logged = [float(make_ndarray(event.tensor_proto)) for event in events.Tensors(tag)]
        assert logged == pytest.approx([epoch[tag] for epoch in metrics()["history"]], rel=1e-5)


def test_the_saved_model_is_the_best_epoch_on_validation(train, cli, tmp_path):
    # Validation's names are swapped, so that it gets worse as training and test get better.
    for split, names in (("train", "rgb"), ("val", "gbr"), ("test", "rgb")):
        write_class_folders(tmp_path / "data" / split, names, each=16)
    train("--data", "data", "--epochs", 12, "--learning-rate", 0.02, "--batch-size", 24)
    scores = [epoch["val_top1"] for epoch in metrics()["history"]]
    assert metrics()["val_top1"] == max(scores) > scores[-1]
    for split in ("val", "test"):
        measured = cli("evaluate", "run", "--data", "data", "--split", split, "--json").json()
        assert measured["cross_entropy"] == pytest.approx(metrics()[f"{split}_cross_entropy"], 1e-5)


def test_a_finished_or_different_run_is_never_overwritten(train, stripes):
    first = train()
    before, again = contents(), train()
    assert (again.status, again.out) == (0, first.out)
    train("--seed", 1).assert_refused("--seed was 0, not 1")
    with np.load(stripes) as data:
        np.savez("other.npz", images=data["images"][:90], labels=data["labels"][:90])
    train("--data", "other.npz").assert_refused("data is no longer")
    assert contents() == before


def test_a_folder_in_use_or_full_of_other_things_is_refused(train):
    Path("run").mkdir()
    with RunFolder(Path("run")).locked():
        train().assert_refused("Another process")
    Path("run/thesis.tex").touch()
    train().assert_refused("is not a run")
    Path("run/config.json").write_text('{"format_version": 99}')
    train().assert_refused("format 99", "Upgrade")


@pytest.mark.parametrize(("number", "step"), [(signal.SIGTERM, 8), (signal.SIGINT, 18)])
def test_a_signal_saves_and_the_same_command_resumes(train, tiny_file, monkeypatch, number, step):
    tiny_net(dropout=0.3).save(tiny_file)
    train(output="unbroken")
    at_step(monkeypatch, step, lambda: signal.raise_signal(number))
    assert train().status == 128 + number
    assert f"Resuming at step {step}" in train().err
    assert_same_weights(saved_weights("run"), saved_weights("unbroken"), 1e-6)
    losses = [[epoch["loss"] for epoch in metrics(run)["history"]] for run in ("run", "unbroken")]
    assert losses[0] == pytest.approx(losses[1])


def test_a_full_disk_keeps_the_last_checkpoint(train, monkeypatch):
    def fill_disk(path, **_):
        Path(path).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        at_step(patch, 9, lambda: patch.setattr(np, "savez", fill_disk))
        result = train()
    assert result.status == 1 and "No space left" in result.err
    assert "Resuming at step 6" in train().err


def test_a_nan_loss_stops_with_the_last_good_checkpoint(train):
    result = train("--learning-rate", 1e4, "--checkpoint-minutes", 0)
    assert result.status == 1 and "NaN" in result.err
    with np.load("run/checkpoint.npz") as saved:
        assert all(np.isfinite(saved[name]).all() for name in saved if name != "state")
    assert not Path("run/metrics.json").exists()


def test_bad_images_are_skipped_named_once_and_counted(train, tmp_path):
    for split in ("train", "val"):
        root = write_class_folders(tmp_path / "data" / split)
        (root / "r" / f"empty-{split}.jpg").touch()
    cut = tmp_path / "data/train/g/1.png"
    cut.write_bytes(cut.read_bytes()[:90])
    result = train("--data", "data")
    for name in ("empty-train.jpg", "empty-val.jpg", "g/1.png"):
        assert result.err.count(name) == 1
    assert (metrics()["skipped_images"], metrics()["val_images"]) == (3, 18)


def test_mixed_precision_learns_and_saves_a_float32_model(train):
    assert train("--precision", "mixed_bfloat16", "--epochs", 8, "--replicas", 2).status == 0
    assert metrics()["val_top1"] == 1
    model = keras.saving.load_model("run/model.keras")
    assert {layer.compute_dtype for layer in model.layers} == {"float32"}


@pytest.mark.slow
@needs_shared
def test_cifar10_trains_and_predict_gives_a_class_name(cli):
    model = ("--model", "cifar_resnet32_s16u1_double", "--data", CIFAR10_TEST, "--output", "run")
    small = ("--max-images", 1200, "--validation-fraction", 0.03, "--batch-size", 16)
    assert cli("train", *model, *small, "--epochs", 1, "--learning-rate", 0.03).status == 0
    assert metrics()["val_top5"] > 0.58  # chance is 0.5; top-1 is too noisy on 300 images
    with np.load(CIFAR10_TEST) as data:
        Image.fromarray(data["images"][0]).save("first.png")
        (answer,) = cli("predict", "run", "first.png", "--json").json()
        assert answer["label"] in data["classes"]
