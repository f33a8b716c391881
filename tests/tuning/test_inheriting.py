"""Searching the ranks of a model of one's own, whose weights the candidates inherit."""

import csv
import functools
import json
import shlex
from pathlib import Path

import keras
import keras_tuner
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.factorization import moments
from keras_sharedbasis.factorization.factorizer import Factorizer
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.tuning.model_space import ModelSpace
from keras_sharedbasis.tuning.trials import FromParent
from support import striped_images

BUDGET = 4000


def own_net():
    """Two groups, of 8 and of 16 channels, and a softmax."""
    x = layers.Rescaling(1 / 255)(images := keras.Input((8, 8, 3)))
    for width in (8, 8, 16, 16, 16):
        x = layers.Conv2D(width, 3, padding="same", activation="relu")(x)
    x = layers.Dense(3, activation="softmax")(layers.GlobalAveragePooling2D()(x))
    return keras.Model(images, x, name="own")


@functools.cache
def trained_weights():
    keras.utils.set_random_seed(0)
    model = own_net()
    model.compile(keras.optimizers.Adam(5e-3), "sparse_categorical_crossentropy")
    model.fit(*striped_images(96), epochs=12, verbose=0)
    return model.get_weights()


@pytest.fixture
def parent():
    model = own_net()
    model.set_weights(trained_weights())
    return model


@pytest.fixture
def command(parent, stripes):
    parent.save("own.keras")
    budget = ("--max-parameters", BUDGET)
    return ("search", "--weights", "own.keras", "--data", stripes, *budget, "--output", "search")


@functools.cache
def space():
    return ModelSpace(Factorizer(own_net()), BUDGET, max_macs=350_000)


@given(st.data())
def test_any_ranks_are_lowered_to_a_candidate_that_fits(data):
    values = {name: data.draw(st.sampled_from(ranks)) for name, ranks in space().choices.items()}
    lowered = space().within_budget(values)
    counts = space().counts(lowered)
    assert space().fits(lowered) and counts.parameters <= BUDGET and counts.macs <= 350_000
    assert lowered == values or not space().fits(values)


def test_a_candidate_is_counted_as_it_is_built():
    with_a_whole_group = space().smallest | dict.fromkeys(list(space().choices)[:2], 8)
    assert space().name(with_a_whole_group) == "own_whole-s1u0"
    for values in (next(space().promising()), with_a_whole_group):
        assert sb.profile(space().build(values, 10.0)) == space().counts(values)


def test_the_first_candidates_fill_the_budget_and_then_less():
    sizes = [space().counts(values).parameters for values in space().promising()]
    assert sizes == sorted(sizes, reverse=True) and 0.9 * BUDGET < sizes[0] <= BUDGET
    assert sizes[-1] <= BUDGET / 2


def test_an_integer_rank_grows_with_the_width_and_a_float_is_a_fraction_of_it():
    choices = ModelSpace(Factorizer(own_net()), shared_ranks=[2, 0.5], unique_ranks=[0]).choices
    assert choices["3x3_over_8_shared_rank"] == [2, 4]
    assert choices["3x3_over_16_shared_rank"] == [4, 8]


@pytest.mark.slow
def test_the_folder_of_a_search_is_its_winner(cli, command, stripes, monkeypatch):
    calibrations, measure = [], moments.measure_moments

    def counted(*args, **options):
        calibrations.append(args)
        return measure(*args, **options)

    monkeypatch.setattr(moments, "measure_moments", counted)
    result = cli(*command, "--trials", 2, "--validation-fraction", 0.3)
    assert result.status == 0 and len(calibrations) == 1, result.err
    metrics = json.loads(Path("search/metrics.json").read_text())
    assert metrics["val_top1"] > 0.9 and metrics["baseline_val_top1"] > 0.9  # after two steps
    assert "winner" in result.out and "baseline" in result.out
    winner = keras.saving.load_model("search/model.keras")
    assert sb.profile(winner).parameters == metrics["parameters"] <= BUDGET
    assert cli("evaluate", "search", "--data", stripes, "--json").json()["top1"] > 0.9
    assert cli("export", "search", "--output", "winner.tflite").status == 0
    assert cli(*shlex.split(metrics["command"])[1:], "--epochs", 1).status == 0

    own_net().save("own.keras")
    refused = cli(*command, "--trials", 3, "--validation-fraction", 0.3)
    assert refused.status == 2 and "start from has changed" in refused.err


@pytest.mark.slow
def test_hyperband_trains_a_promoted_candidate_on_from_where_it_was(parent, stripes, monkeypatch):
    built, build = [], ModelSpace.build

    def counted(space, values, ortho_weight):
        built.append(space.name(values))
        return build(space, values, ortho_weight)

    monkeypatch.setattr(ModelSpace, "build", counted)
    ranks = {"shared_ranks": (0.25,), "unique_ranks": (0, 0.125), "max_parameters": 1500}
    settings = sb.SearchSettings(data=stripes, tuner="hyperband", output="search", **ranks)
    found = sb.search(settings, parent)
    assert len(set(built)) == len(built) < found["trials"]
    assert max(candidate["epochs"] for candidate in found["candidates"]) == 3


@pytest.mark.slow
def test_a_parent_is_trained_once_though_the_search_is_interrupted(cli, stripes, monkeypatch):
    small = ("--image-size", 8, "--parent-epochs", 1, "--trials", 1, "--output", "search")
    args = ("search", "--model", "cifar_tiny", "--data", stripes, *small)

    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(FromParent, "train", interrupt)
        assert cli(*args).status == 130
    resumed = cli(*args)
    assert resumed.status == 0 and "Epoch 1/1" not in resumed.err, resumed.err
    (row,) = csv.DictReader(Path("search/trials.csv").read_text().splitlines())
    parent = json.loads(Path("search/parent/metrics.json").read_text())
    assert float(row["baseline_val_top1"]) == pytest.approx(parent["val_top1"], abs=1e-6)
    assert int(row["parameters"]) < int(row["baseline_parameters"]) == parent["parameters"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--max-parameters", 100), ["The smallest is own_s1u0-s1u0"]),
        (("--bases", "double"), ["one basis"]),
        (("--shared-ranks", 60), ["Try lower ones"]),
        (("--weights", "missing.keras"), ["missing.keras"]),
    ],
)
def test_an_impossible_search_is_refused_before_it_starts(cli, command, flags, words):
    result = cli(*command, *flags)
    assert result.status == 2 and all(word in result.err for word in words), result.err
    assert not Path("search").exists()


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [1, 2])
def test_a_stock_tuner_searches_a_trained_model(parent, replicas):
    images, labels = striped_images(48)
    hypermodel = sb.RankHyperModel(
        parent, max_parameters=BUDGET, unique_ranks=[0.25], calibration_images=images
    )
    strategy = Devices(2).strategy if replicas == 2 else None
    tuner = keras_tuner.RandomSearch(
        hypermodel, "val_accuracy", 1, seed=1, distribution_strategy=strategy
    )
    tuner.search(images, labels, validation_data=(images, labels), batch_size=48, verbose=0)
    (trial,), (best,) = tuner.oracle.trials.values(), tuner.get_best_models()
    assert trial.status == "COMPLETED" and trial.score > 0.9, trial.message
    assert trial.metrics.get_last_value("parameters") == sb.profile(best).parameters <= BUDGET
    for before, after in zip(trained_weights(), parent.get_weights(), strict=True):
        np.testing.assert_array_equal(before, after)


def test_a_candidate_is_compiled_like_its_model(parent):
    def own_loss(labels, scores):
        return keras.losses.sparse_categorical_crossentropy(labels, scores)

    parent.compile(keras.optimizers.RMSprop(1e-4), own_loss, metrics=["accuracy"])
    hypermodel, hp = sb.RankHyperModel(parent), keras_tuner.HyperParameters()
    model = hypermodel.build(hp)
    history = hypermodel.fit(hp, model, *striped_images(8), verbose=0).history
    assert model.loss is own_loss and model.optimizer is not parent.optimizer
    assert isinstance(model.optimizer, keras.optimizers.RMSprop) and "accuracy" in history
    assert float(model.optimizer.learning_rate) == pytest.approx(1e-4)


def test_a_hypermodel_takes_a_file_and_checks_its_classes(parent):
    parent.save("own.keras")
    assert sb.RankHyperModel("own.keras", 3).name == "own"
    with pytest.raises(sb.UserError, match="has 3 classes, not 5"):
        sb.RankHyperModel("own.keras", 5)


@pytest.mark.slow
def test_a_trial_that_diverges_keeps_its_start(cli, command):
    flags = ("--trials", 1, "--optimizer", "sgd", "--learning-rate", 1e30, "--batch-size", 8)
    result = cli(*command, *flags)
    assert result.status == 0 and "diverged" in result.err, result.err
    assert json.loads(Path("search/metrics.json").read_text())["val_top1"] > 0.85
