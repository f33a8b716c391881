"""Several replicas, several workers, and processes that die."""

import json
import signal
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.precision import set_training_mode
from support import (
    COMMAND,
    assert_same_weights,
    finish,
    free_port,
    saved_weights,
    scramble,
    start,
    striped_images,
    tiny_net,
)

DYING = Path(__file__).with_name("dying.py")


@pytest.fixture
def command(tiny_file, stripes):
    scramble(tiny_net()).save(tiny_file)  # so that the penalty has a gradient
    flags = ("--batch-size", 16, "--epochs", 2, "--learning-rate", 0.05, "--sync-bn")
    return ("train", "--weights", tiny_file, "--data", stripes, *flags)


def start_workers(*args, second=(COMMAND,)):
    cluster = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(2)]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in range(2)]
    return [
        start(*program, *args, env={"TF_CONFIG": json.dumps(config)})
        for program, config in zip([(COMMAND,), second], configs, strict=True)
    ]


def test_dropout_and_adamw_train_in_float16_on_two_replicas(cli, tiny_file, stripes):
    tiny_net(dropout=0.3).save(tiny_file)
    flags = ("--precision", "mixed_float16", "--replicas", 2, "--optimizer", "adamw")
    more = ("--learning-rate", 0.02, "--batch-size", 16, "--epochs", 6, "--output", "run")
    result = cli("train", "--weights", tiny_file, "--data", stripes, *flags, *more)
    assert "val_top1: 100.00%" in result.out and "on 2 logical CPUs" in result.err, result.err
    model = keras.saving.load_model("run/model.keras")
    assert {layer.compute_dtype for layer in model.layers} == {"float32"}


def test_two_replicas_give_the_weights_of_one_device(cli, command):
    for replicas in (1, 2):
        assert cli(*command, "--replicas", replicas, "--output", replicas).status == 0
    assert_same_weights(saved_weights("2"), saved_weights("1"), 1e-5)


@pytest.mark.slow
def test_two_workers_resume_after_a_kill_and_give_the_weights_of_one_device(cli, command):
    cli(*command, "--output", "one")
    args = (*command, "--checkpoint-minutes", 0, "--output", "run")
    chief, worker = start_workers(*args, second=(sys.executable, DYING, "at_step", 4))
    try:
        assert finish(worker).status == -signal.SIGKILL
        survivor = finish(chief)
    finally:
        chief.kill()
    assert survivor.status != 0 and "Traceback" not in survivor.err, survivor.err

    results = [finish(process) for process in start_workers(*args)]
    assert [result.status for result in results] == [0, 0], results
    assert "Resuming" in results[0].err
    assert_same_weights(saved_weights("run"), saved_weights("one"), 1e-5)
    assert len(list(Path("run/tensorboard").iterdir())) == 2  # one for each start of the chief


@pytest.mark.parametrize("replicas", [1, 2])
def test_accumulation_gives_the_update_of_the_whole_batch(cli, command, tiny_file, replicas):
    model = scramble(tiny_net())
    for name in ("bn0", "bn1"):  # BN would see the parts, and not the whole
        model.get_layer(name).trainable = False
    for name in ("conv0", "conv1"):
        model.get_layer(name).trainable = False
    model.save(tiny_file)
    cli(*command, "--output", "whole")
    cli(*command, "--accumulation-steps", 4, "--replicas", replicas, "--output", "parts")
    assert_same_weights(saved_weights("parts"), saved_weights("whole"), 1e-5)
    assert np.abs(saved_weights("whole")[0] - model.get_weights()[0]).max() > 1e-4


def test_stock_fit_on_two_replicas_matches_one_device():
    def weights_after_fit(replicas):
        with Devices(replicas).strategy.scope():
            keras.utils.set_random_seed(0)
            model = tiny_net()
            loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
            model.compile(sb.MomentumSGD(0.05, weight_decay=0.01), loss)
        set_training_mode(scramble(model), "float32", sync_bn=True)
        model.fit(*striped_images(48), batch_size=16, shuffle=False, verbose=0)
        return model.get_weights()

    assert_same_weights(weights_after_fit(2), weights_after_fit(1), 1e-5)


@settings(max_examples=12)
@given(count=st.integers(1, 20), batch_size=st.integers(1, 25), replicas=st.integers(1, 2))
def test_evaluation_sees_each_image_once(count, batch_size, replicas):
    images = ImageSet("x", ("",), np.arange(count), lambda _: Image.new("RGB", (8, 8)), str)
    predictor = Predictor(lambda batch: batch["labels"], Devices(replicas).strategy, batch_size)
    batches = list(predictor(LabelledExamples(images, (8, 8))))
    for column in zip(*batches, strict=True):
        assert np.concatenate(column).tolist() == list(range(count))


@pytest.mark.slow
def test_a_run_killed_at_random_moments_ends_as_an_unbroken_one(cli, command, tiny_file):
    kills = 20
    tiny_net(dropout=0.3).save(tiny_file)
    args = (*command, "--epochs", 4 + 3 * kills, "--checkpoint-minutes", 0)
    cli(*args, "--checkpoint-minutes", 10, "--output", "unbroken")
    killed = finish(start(sys.executable, DYING, "at_random", kills, *args, "--output", "run"))
    assert killed.json() == [-signal.SIGKILL] * kills, killed.err
    assert "Resuming" in cli(*args, "--checkpoint-minutes", 10, "--output", "run").err
    assert_same_weights(saved_weights("run"), saved_weights("unbroken"), 1e-6)
    assert not list(Path("run").glob(".partial*"))


def test_bad_distribution_settings_are_explained(cli, command, monkeypatch):
    cli(*command, "--replicas", 2, "--batch-size", 15).assert_refused("multiple of 2")
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {}}')
    cli(*command).assert_refused("TF_CONFIG")
