import dataclasses
import signal
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.config import families
from keras_sharedbasis.training import reporting
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.feature_distillation import distil_features
from keras_sharedbasis.training.starting_points import FromBaseline
from keras_sharedbasis.training.trainer import Trainer
from support import assert_same_weights, pixels, saved_weights, scramble

NAME = "cifar_resnet20_s4u1"


@pytest.fixture
def baseline(monkeypatch):
    """A cifar_resnet20 of two narrow blocks, as base.keras, with the classes of `stripes`."""
    family = families.all_families()["cifar_resnet20"]
    family = dataclasses.replace(family, depths=(2,), widths=(4,))
    monkeypatch.setitem(families.all_families(), family.name, family)
    model = scramble(sb.create_model(family.name, 3, (8, 8, 3)))
    model.layers[-1].class_names = list("rgb")
    model.save("base.keras")
    return model


def trainer_for(name, stripes, replicas=1, **more):
    settings = sb.TrainSettings(name, stripes, weights="base.keras", epochs=1, **more)
    return Trainer(Classification(settings, replicas), Devices(replicas))


def test_every_replica_starts_from_the_baselines_function_and_head(baseline, stripes, monkeypatch):
    fit = FromBaseline.fit

    def fit_unalike(start, model, examples):
        fit(start, model, examples)
        for variable in model.weights:
            variable.value.values[1].assign_add(np.ones(variable.shape, "float32"))

    monkeypatch.setattr(FromBaseline, "fit", fit_unalike)
    trainer = trainer_for("cifar_resnet20_s8u0", stripes, replicas=2, precision="mixed_bfloat16")
    trainer.task.warm_start(trainer.model, trainer.devices.strategy)
    for variable in trainer.model.weights:
        np.testing.assert_array_equal(*variable.value.values)
    model = sb.create_model("cifar_resnet20_s8u0", 3, (8, 8, 3))
    model.set_weights(trainer.model.get_weights())
    np.testing.assert_allclose(model(pixels()), baseline(pixels()), atol=1e-3)


@pytest.mark.parametrize("is_exact", [False, True])
def test_distilling_is_kept_only_if_it_helps(baseline, is_exact):
    name = "cifar_resnet20_s8u0" if is_exact else "cifar_resnet20_s1u0"
    model, images = sb.create_model(name, weights="base.keras", input_shape=(8, 8, 3)), pixels(32)
    before = np.square(model(images) - baseline(images)).mean()
    distil_features(model, baseline, (pixels(8, seed=seed) for seed in range(1, 100)), steps=60)
    after = np.square(model(images) - baseline(images)).mean()
    assert after == before if is_exact else after < 0.9 * before


def test_adamw_moves_only_the_filters_of_norm_1_more_slowly(baseline, stripes):
    trainer = trainer_for(NAME, stripes)
    variables, rate = trainer.model.trainable_weights, float(trainer.schedule(0))
    for variable in variables:
        variable.assign(keras.ops.zeros(variable.shape))
    trainer.optimizer.apply([keras.ops.ones(v.shape) for v in variables], variables)
    for variable in variables:
        is_filter = variable.name == "unique" or variable.path.endswith("basis/kernel")
        np.testing.assert_allclose(variable, -rate / 10 if is_filter else -rate, rtol=1e-3)


@pytest.mark.slow
def test_a_run_resumes_exactly_and_does_not_fit_again(cli, baseline, stripes, monkeypatch):
    command = ("train", "--model", NAME, "--weights", "base.keras", "--data", stripes)
    command += ("--epochs", 2, "--batch-size", 16)
    assert "approximate" in cli(*command, "--output", "unbroken").err
    with monkeypatch.context() as patch:
        stop = lambda _: signal.raise_signal(signal.SIGTERM)  # noqa: E731
        patch.setattr(reporting.ProgressBar, "after_step", stop)
        assert cli(*command, "--output", "run").status == 128 + signal.SIGTERM
    resumed = cli(*command, "--output", "run").err
    assert "Resuming at step 1" in resumed and "Fitting" not in resumed
    assert_same_weights(saved_weights("run"), saved_weights("unbroken"), 0)


def test_a_wrong_baseline_is_refused_before_a_folder_is_made(cli, baseline, stripes):
    flags = "--weights", "base.keras", "--data", stripes, "--output", "run"
    cli("train", "--model", "resnet50_shared", *flags).assert_refused(baseline.name)
    shared = sb.create_model(NAME)
    keras.Model(shared.input, shared.output, name=baseline.name).save("base.keras")
    cli("train", "--model", NAME, *flags).assert_refused("stage1_block2_conv1", "altered")
    assert not Path("run").exists()


def test_evaluate_does_not_score_the_shipped_baseline_under_a_shared_name(cli, stripes):
    cli("evaluate", "--model", NAME, "--weights", "cifar10", "--data", stripes).assert_refused(NAME)


def test_evaluate_says_that_a_saved_baseline_is_not_the_shared_network(cli, baseline, stripes):
    result = cli("evaluate", "--model", NAME, "--weights", "base.keras", "--data", stripes)
    assert result.status == 0 and 'warning: "base.keras" holds "cifar_resnet20"' in result.err


def test_a_baselines_unnamed_head_is_checked_against_the_classes(baseline, stripes, capsys):
    baseline.layers[-1].class_names = None
    baseline.save("base.keras")
    trainer = trainer_for(NAME, stripes)
    trainer.task.warm_start(trainer.model, trainer.devices.strategy)
    assert "The weights do not name their classes" in capsys.readouterr().err


def test_a_detector_is_told_to_train_its_backbone_first(cli, baseline, stripes):
    flags = "--model", NAME, "--weights", "base.keras", "--data", stripes
    cli("train", "--detector", "retinanet", *flags).assert_refused("as a classifier")
