"""`compress`, from a trained model to a file within its limits."""

import functools
import re
import signal
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.compression import drafts
from keras_sharedbasis.compression.images import from_python, from_source
from keras_sharedbasis.deploy import litert, onnx_file
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.sharing import distillation
from support import pixels, striped_images, write_class_folders

DATA = striped_images(120)


def network(head=None):
    convs = [layers.Conv2D(32, 3, padding="same", activation="relu") for _ in range(3)]
    head = head or [layers.GlobalAveragePooling2D(), layers.Dense(3)]
    start = [keras.Input((8, 8, 3)), layers.Rescaling(1 / 255)]
    return keras.Sequential([*start, *convs, *head], name="own")


@functools.cache
def trained_weights():
    keras.utils.set_random_seed(0)
    model = network()
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(*DATA, epochs=8, verbose=0)
    return model.get_weights()


@pytest.fixture
def model():
    """As plain int8 it has about 24,000 bytes."""
    model = network()
    model.set_weights(trained_weights())
    return model


def accuracy(path):
    runtime = litert if path.endswith(".tflite") else onnx_file
    file, (images, labels) = runtime.load(Path(path)), DATA
    return np.mean([file(x[None].astype("float32"))[0].argmax() for x in images] == labels)


@pytest.mark.parametrize("path", ["m.tflite", pytest.param("m.onnx", marks=pytest.mark.slow)])
def test_the_file_on_disk_is_within_its_limits_and_still_right(model, path):
    report = sb.compress(model, DATA, path, max_bytes="13KB", max_macs="60%", minutes=0)
    assert report.bytes == Path(path).stat().st_size <= 13_000
    assert report.macs <= 0.6 * sb.profile(model).macs and accuracy(path) > 0.95
    original, plain, *_ = report.candidates
    assert (original.name, plain.name) == ("original", "plain int8")
    assert original.bytes > 4 * model.count_params() > 2 * plain.bytes > 3 * report.bytes
    assert plain.latency_ms > 0
    assert (report.measure, report.held_out_images) == ("top-1", 15)
    assert Path(f"{path}.png").stat().st_size > 5000 and "chosen" in str(report)
    assert all(map(np.array_equal, model.get_weights(), trained_weights()))
    assert sorted(map(str, Path().iterdir())) == [path, f"{path}.png"]


def test_a_limit_that_int8_meets_costs_nothing_more(model):
    report = sb.compress(model, DATA[0], "m.tflite", max_bytes="1M")
    assert [file.name for file in report.candidates if file.is_chosen] == ["plain int8"]
    assert len(report.candidates) == 2 and report.measure == "agreement"


@pytest.mark.slow
def test_the_command_finds_the_smallest_file_within_a_drop(model, cli, stripes):
    model.save("own.keras")
    flags = ("--data", stripes, "--output", "m.tflite", "--max-drop", 1, "--minutes", 0)
    result = cli("compress", "own.keras", *flags, "--json")
    report = result.json()
    assert report["bytes"] < 0.5 * report["candidates"][1]["bytes"] and accuracy("m.tflite") > 0.95
    assert report["measure"] == "top-1" and "too few to vouch" in result.err
    assert cli("evaluate", "m.tflite", "--data", stripes, "--json").json()["top1"] > 0.95


@pytest.mark.slow
def test_recovery_brings_a_mask_nearer_and_keeps_the_size():
    model, images = network([layers.Conv2D(2, 1, activation="softmax")]), pixels(80)

    def closeness(expected, outputs):
        return -np.abs(expected - outputs).mean()

    report = sb.compress(model, images, "m.tflite", max_bytes=15_000, metric=closeness)
    *_, before, after = sorted(report.candidates, key=lambda file: "recovered" in file.name)
    assert after.is_chosen and "4 bits, recovered" in after.name and after.bytes <= 15_000
    assert after.score > before.score and report.measure == "closeness"


@pytest.mark.slow
def test_a_stop_keeps_the_best_file_so_far(model, cli, stripes, monkeypatch):
    schedule = distillation._schedule

    def stop_at_the_third(progress, steps):
        if steps == 2:
            assert Path("m.tflite").exists()
            signal.raise_signal(signal.SIGTERM)
        return schedule(progress, steps)

    monkeypatch.setattr(distillation, "_schedule", stop_at_the_third)
    model.save("own.keras")
    flags = ("--data", stripes, "--output", "m.tflite", "--max-bytes", "60%", "--minutes", 60)
    result = cli("compress", "own.keras", *flags)
    assert result.status == 143 and "best file so far" in result.err, result.err
    assert accuracy("m.tflite") > 0.95 and "chosen" in result.out


@pytest.mark.slow
def test_a_limit_on_ram_holds_in_tflite_micro_though_kernels_are_unpacked(model):
    micro = pytest.importorskip("tflite_micro", reason="needs tflite-micro, on x86 Linux").runtime
    report = sb.compress(model, DATA, "m.tflite", max_ram=11_000, max_bytes=17_000, minutes=0)
    assert report.ram_bytes <= 11_000 and report.interface.input.dtype == "int8"
    micro.Interpreter.from_file("m.tflite", arena_size=11_000).invoke()


@pytest.mark.slow
def test_the_nearest_size_that_a_refusal_names_can_be_met(model):
    with pytest.raises(sb.UserError, match="smallest reachable size") as refusal:
        sb.compress(model, DATA, "m.tflite", max_bytes=1000)
    nearest = re.search(r"size is ([\d,]+)", str(refusal.value))[1]
    report = sb.compress(model, DATA, "m.tflite", max_bytes=nearest, minutes=0)
    assert report.bytes <= int(nearest.replace(",", ""))


def test_too_little_ram_is_refused_with_the_image_size_that_fits(model, monkeypatch):
    monkeypatch.delattr(drafts.Drafts, "make")  # no long work is begun
    with pytest.raises(sb.UserError, match="At 4 pixels"):
        sb.compress(model, DATA, "m.tflite", max_ram=6000)
    assert not list(Path().iterdir())


def test_labels_that_the_model_does_not_know_are_not_used(model):
    report = sb.compress(model, (DATA[0], (DATA[1] + 1) % 3), "m.tflite", max_bytes="1M")
    assert report.measure == "agreement" and "not used" in report.warnings[0]


@pytest.mark.parametrize("batch_size", [None, 7])
def test_labels_stay_with_their_images_and_no_image_serves_twice(batch_size):
    images = np.arange(50, dtype="float32")[:, None, None, None] * np.ones((1, 8, 8, 3), "float32")
    data = tf.data.Dataset.from_tensor_slices((images, np.arange(50)))
    model = network()
    parts = from_python(
        data.batch(batch_size) if batch_size else data, model, signature_of(model), True
    )
    assert [len(part) for part in parts] == [30, 10, 10]
    assert sorted(np.concatenate([part.labels for part in parts])) == list(range(50))
    assert all(np.array_equal(part[:][:, 0, 0, 0], part.labels) for part in parts)


def test_the_command_goes_on_without_labels_that_are_not_the_models(capsys):
    write_class_folders(Path("photos"), names=("cat", "dog"), each=8)
    parts = from_source(sb.TrainSettings(data="photos"), network(), has_max_drop=False)
    assert sum(map(len, parts)) == 16 and parts.choosing.labels is None
    assert "without labels" in capsys.readouterr().err


def test_data_that_is_missing_is_refused_in_one_line(cli, tiny_file):
    flags = ("--data", "no/photos", "--output", "m.tflite", "--max-drop", 1)
    cli("compress", tiny_file, *flags).assert_refused("no/photos")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "Give a limit"),
        ("--max-bytes lots", "500KB"),
        ("--max-drop -1", "--max-drop"),
        ("--max-ram 1M --output m.onnx", ".tflite"),
        ("--max-bytes 1M --output folder", ".onnx"),
    ],
)
def test_bad_limits_are_refused_at_once(cli, tiny_file, flags, words):
    given = ("compress", tiny_file, "--data", "photos", "--output", "m.tflite")
    cli(*given, *flags.split()).assert_refused(words)


@pytest.mark.slow
def test_the_limits_hold_where_a_wide_heads_inputs_are_mixed():
    model = network([layers.MaxPooling2D(4), layers.Flatten(), layers.Dense(800)])
    model.layers[-1].kernel.assign(np.random.default_rng(0).standard_t(3, (128, 800)))
    for max_macs in (None, sb.profile(model).macs):
        limits = {"max_bytes": "75%", "max_macs": max_macs, "minutes": 0.05}
        report = sb.compress(model, pixels(60), "m.tflite", **limits)
        plain = report.candidates[1]
        assert report.bytes <= 0.75 * plain.bytes
        assert report.macs <= max_macs if max_macs else report.macs > plain.macs
