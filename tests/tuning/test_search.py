import csv
import json
import runpy
import shlex
import sys
from pathlib import Path

import keras
import keras_tuner
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import keras_sharedbasis as sb
from keras_sharedbasis.models.counting import profile_named
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.tuning import report, run
from keras_sharedbasis.tuning.family_space import FamilySpace
from keras_sharedbasis.tuning.trials import FromScratch
from support import COMMAND, ROOT, finish, free_port, start, striped_images

BUDGET = 110_000


def trials():
    with Path("search/trials.csv").open() as table:
        return list(csv.DictReader(table))


@pytest.fixture
def command(stripes):
    small = ("--image-size", 8, "--epochs", 1, "--max-parameters", BUDGET, "--output", "search")
    return ("search", "--data", stripes, *small, "--shared-ranks", 2, 4, 16, "--unique-ranks", 0, 4)


@pytest.fixture
def trained(monkeypatch):
    """Replaces the training, to test the choice of candidates. Larger models score higher."""
    names = []

    def train(search, settings, path):
        assert "test" not in search.splits
        names.append(settings.model)
        if path:
            path.write_text(settings.model)
        return 1.0 * (np.arange(3000) < profile_named(settings.model, 3, 8).parameters / 100)

    monkeypatch.setattr(FromScratch, "_train", train)
    return names


@pytest.mark.slow
def test_a_search_reports_its_trials_and_its_command_reproduces_the_winner(cli, command):
    assert cli(*command, "--trials", 2, "--no-baseline").status == 0
    assert len(trials()) == 2
    for row in trials():
        counts = sb.profile(sb.create_model(row["model"], 3, (8, 8, 3)))
        assert (int(row["parameters"]), int(row["macs"])) == (counts.parameters, counts.macs)
    assert Path("search/pareto.png").stat().st_size > 5000
    assert EventAccumulator("search/tensorboard/0").Reload().PluginTagToContent("hparams")
    best = json.loads(Path("search/metrics.json").read_text())
    assert best["model"] in [row["model"] for row in trials() if row["ties_with_best"] == "True"]
    assert (
        sb.profile(keras.saving.load_model("search/model.keras")).parameters == best["parameters"]
    )
    assert f"val_top1: {best['val_top1']:.2%}" in cli(*shlex.split(best["command"])[1:]).out


@pytest.mark.parametrize("tuner", ["random", "bayesian", "hyperband", "grid"])
def test_a_candidate_over_budget_is_not_trained_and_uses_no_trial(cli, command, trained, tuner):
    assert cli(*command, "--tuner", tuner, "--trials", 3, "--epochs", 3).status == 0
    *candidates, baseline = trained
    assert baseline == "cifar_resnet20"
    assert [row["model"] for row in trials()] == candidates and len(set(candidates)) == 3
    assert all(int(row["parameters"]) <= BUDGET for row in trials())


@pytest.mark.parametrize("tuner", ["random", "bayesian", "grid"])
def test_an_interrupted_search_resumes_and_tries_all_that_fits(
    cli, command, trained, monkeypatch, tuner
):
    def die_in_the_third(*args, train=FromScratch._train):
        if len(trained) == 2:
            raise KeyboardInterrupt
        return train(*args)

    args = (*command, "--tuner", tuner, "--max-parameters", 160_000, "--no-baseline")
    with monkeypatch.context() as patch:
        patch.setattr(FromScratch, "_train", die_in_the_third)
        assert cli(*args).status == 130
    assert cli(*args).status == 0
    names = [
        f"cifar_resnet20_s{s}u{u}{d}" for s in (2, 4, 16) for u in (0, 4) for d in ("", "_double")
    ]
    fitting = [name for name in names if profile_named(name, 3, 8).parameters <= 160_000]
    assert 5 < len(fitting) < len(names)
    assert sorted(trained) == sorted(row["model"] for row in trials()) == sorted(fitting)


@pytest.mark.parametrize("tuner", ["random", "bayesian", "grid"])
def test_more_trials_extend_a_finished_search(cli, command, trained, tuner):
    args = (*command, "--tuner", tuner, "--max-parameters", 160_000)
    for count in (2, 2, 4, 4):
        assert cli(*args, "--trials", count).status == 0
        assert json.loads(Path("search/metrics.json").read_text())["trials"] == count
    assert len(trained) == len(set(trained)) == 4 + 1  # with the baseline
    cli(*args, "--trials", 3).assert_refused("--trials was 4")


def test_only_the_front_is_kept_and_the_winner_is_the_folders_model(cli, command, monkeypatch):
    right = {"s2u0": 700, "s4u0": 895, "s2u4": 600, "s4u4": 900}  # of 1,000; the rest lose

    def train(search, settings, path):
        path.write_text(name := settings.model.rpartition("_")[2])
        return 1.0 * np.roll(np.arange(1000) < right[name], 10 * (name == "s4u0"))

    monkeypatch.setattr(FromScratch, "_train", train)
    ranks = ("--shared-ranks", 2, 4, "--bases", "single", "--max-parameters", 10**6)
    result = cli(*command, *ranks, "--tuner", "grid", "--no-baseline")
    assert "cannot tell 2 candidates apart" in result.out, result
    assert Path("search/model.keras").read_text() == "s4u0"
    kept = {file.read_text() for file in Path("search/trials").glob("*.keras")}
    assert kept == {"s2u0", "s4u0", "s4u4"}
    best = next(row for row in trials() if row["model"].endswith("s4u4"))
    interval = [float(best[f"val_top1_{end}"]) for end in ("low", "high")]
    assert interval == pytest.approx([0.8798, 0.9171], abs=1e-4)


def test_a_budget_that_nothing_meets_names_the_smallest_model(cli, command):
    cli(*command, "--max-macs", 1000).assert_refused("cifar_resnet20_s2u0", "MACs")
    assert not Path("search").exists()


def test_a_worker_that_starts_before_its_chief_leaves_the_output_alone(cli, command, monkeypatch):
    def wait_for_the_chief(tuner):
        raise KeyboardInterrupt

    roles = {"ORACLE_IP": "127.0.0.1", "ORACLE_PORT": str(free_port()), "TUNER_ID": "tuner0"}
    for name, value in roles.items():
        monkeypatch.setenv(f"KERASTUNER_{name}", value)
    monkeypatch.setattr(run._Tuner, "search", wait_for_the_chief)
    monkeypatch.setattr(run._Tuner, "_populate_initial_space", lambda tuner: None)
    assert cli(*command).status == 130
    assert not Path("search").exists()


def test_the_python_function_returns_the_winner(stripes, trained):
    options = {"tuner": "grid", "trials": 2, "baseline": False, "image_size": 8}
    found = sb.search(sb.SearchSettings(data=stripes, output="search", **options))
    assert found == json.loads(Path("search/metrics.json").read_text())
    assert (found["trials"], found["model"]) == (2, trained[1])


@pytest.mark.slow
def test_a_chief_and_two_workers_share_the_trials(command):
    oracle = {"KERASTUNER_ORACLE_IP": "127.0.0.1", "KERASTUNER_ORACLE_PORT": str(free_port())}
    args = (COMMAND, *command, "--tuner", "grid", "--trials", 4, "--no-baseline")
    roles = ("chief", "tuner0", "tuner1")
    processes = [start(*args, env={**oracle, "KERASTUNER_TUNER_ID": role}) for role in roles]
    try:
        chief, *workers = results = [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [result.status for result in results] == [0, 0, 0], results
    assert all("Trial" in worker.err for worker in workers) and "sharedbasis train" in chief.out
    assert len({row["model"] for row in trials()}) == 4


def test_a_stock_tuner_stays_within_the_budget_on_two_replicas():
    hypermodel = sb.RankHyperModel("cifar_resnet20", 3, 8, max_parameters=90_000, unique_ranks=[0])
    strategy = Devices(2).strategy
    tuner = keras_tuner.RandomSearch(
        hypermodel, "val_accuracy", 1, seed=3, distribution_strategy=strategy
    )
    tuner.search(*striped_images(32), validation_data=striped_images(8), batch_size=8, verbose=0)
    (trial,) = tuner.oracle.trials.values()
    assert trial.status == "COMPLETED", trial.message
    (model,) = tuner.get_best_models()
    assert sb.profile(model).parameters <= 90_000
    assert f"_s{trial.hyperparameters['shared_rank']}u0" in model.name


@pytest.mark.parametrize(
    ("family", "options", "names", "smallest"),
    [
        ("resnet50", {}, ["variant", "ortho_weight"], "resnet50_shared_all"),
        ("cifar_resnext50", {}, ["shared_rank", "unique_rank"], "cifar_resnext50_s16u0"),
        (
            "cifar_resnet20",
            {"per_stage": True},
            ["stage1_shared_rank"],
            "cifar_resnet20_s2-4-8u0-0-0",
        ),
    ],
)
def test_each_family_has_its_own_space(family, options, names, smallest):
    space = FamilySpace(family, **options)
    assert list(space.choices)[: len(names)] == names
    assert space.name(space.smallest) == smallest


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), max_size=12))
def test_the_front_is_what_nothing_dominates(points):
    results = [report.Result("", "", 0, 1, cost, 0, score, 0, 9) for cost, score in points]
    front = {(r.parameters, r.val_top1) for r in report.pareto_front(results, "parameters")}
    assert front == {
        p for p in points if not any(q != p and q[0] <= p[0] and q[1] >= p[1] for q in points)
    }


def test_a_path_stays_one_word_in_the_winners_command():
    command = report.training_command(sb.TrainSettings(data="my data; $(echo)"))
    assert shlex.split(command)[2:] == ["--data", "my data; $(echo)"]


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["cifar100_rank_sweep", "cifar10_rank_search"])
def test_the_recipe_runs_end_to_end(recipe, stripes, monkeypatch):
    flags = f"--data {stripes} --epochs 1 --image-size 8 --trials 2 --no-baseline --output search"
    monkeypatch.setattr(sys, "argv", [recipe, *flags.split()])
    runpy.run_path(str(ROOT / "recipes" / f"{recipe}.py"), run_name="__main__")
    assert len(trials()) == 2
