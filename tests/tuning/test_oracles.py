"""Hyperband in a small space, and a chief whose workers die."""

import threading
import types

import keras_tuner
import pytest
from keras_tuner.src.distribute.oracle_client import OracleClient

import keras_sharedbasis as sb
from keras_sharedbasis.tuning import distributed
from keras_sharedbasis.tuning.family_space import FamilySpace
from keras_sharedbasis.tuning.oracles import OBJECTIVE, create_oracle
from keras_sharedbasis.utils.errors import RunStopped
from support import free_port


def oracle_for(tuner, ranks):
    space = FamilySpace("cifar_resnet20", shared_ranks=ranks, unique_ranks=[0], bases="single")
    oracle = create_oracle(sb.SearchSettings(tuner=tuner, epochs=10), space)
    oracle._set_project_dir(".", "tuner")
    return oracle


def finish(oracle, trial):
    """The score is the rank."""
    oracle.update_trial(trial.trial_id, {OBJECTIVE: trial.hyperparameters["shared_rank"]})
    trial.status = "COMPLETED"
    oracle.end_trial(trial)


def run_to_the_end(oracle, worker="tuner0"):
    trained = []
    while (trial := oracle.create_trial(worker)).status == "RUNNING":
        values = trial.hyperparameters.values
        trained.append((values["shared_rank"], values.get("tuner/epochs")))
        finish(oracle, trial)
    assert trial.status == "STOPPED"
    return trained


@pytest.mark.parametrize("count", [1, 2, 5, 14, 40])
def test_hyperband_gives_the_best_of_a_small_space_the_most_epochs(count):
    trained = run_to_the_end(oracle_for("hyperband", range(1, count + 1)))
    assert (max(trained)[0], 10) in trained and len(set(trained)) == len(trained)
    assert len({rank for rank, _ in trained}) == min(count, 22)


def test_fault_stock_hyperband_promotes_nobody_in_a_small_space():
    hp = keras_tuner.HyperParameters()
    hp.Choice("shared_rank", [1, 2, 3])
    objective = keras_tuner.Objective(OBJECTIVE, "max")
    oracle = keras_tuner.oracles.HyperbandOracle(objective, 10, hyperparameters=hp, seed=1)
    oracle._set_project_dir(".", "tuner")
    assert {epochs for _, epochs in run_to_the_end(oracle)} == {2}


def test_only_a_silent_worker_loses_its_trial_to_another():
    oracle = oracle_for("grid", [1, 2, 3])
    _, alive = oracle.create_trial("dead"), oracle.create_trial("alive")
    given_up = []
    for _ in range(2 * distributed.PATIENCE_SECONDS):
        oracle.get_trial(alive.trial_id)
        given_up += oracle.count_a_second()
    finish(oracle, alive)
    assert given_up == ["dead"]
    assert [rank for rank, _ in run_to_the_end(oracle, "alive")] == [1, 3]


@pytest.fixture
def as_worker(monkeypatch):
    roles = {"ORACLE_IP": "127.0.0.1", "ORACLE_PORT": str(free_port()), "TUNER_ID": "tuner0"}
    for name, value in roles.items():
        monkeypatch.setenv(f"KERASTUNER_{name}", value)
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")


@pytest.mark.parametrize("others", [[], ["tuner1"]])
def test_a_chief_whose_last_worker_died_stops_and_can_resume(others, as_worker, monkeypatch):
    oracle = oracle_for("grid", [1, 2])

    def pass_a_second(_):
        """In the first, a worker takes a trial and dies, and any other runs out of trials."""
        if not oracle.trials:
            OracleClient(oracle).create_trial("tuner0")
            for worker in others:
                run_to_the_end(OracleClient(oracle), worker)

    monkeypatch.setattr(distributed, "time", types.SimpleNamespace(sleep=pass_a_second))
    with pytest.raises(RunStopped, match="No worker is left"):
        distributed.serve(oracle)
    resumed = oracle_for("grid", [1, 2])
    resumed.reload()
    assert [rank for rank, _ in run_to_the_end(resumed)] == ([1] if others else [1, 2])


def test_a_worker_asks_after_its_trial_while_it_trains(as_worker, monkeypatch):
    monkeypatch.setattr(distributed, "HEARTBEAT_SECONDS", 0)
    asked = threading.Event()
    with distributed.heartbeat(types.SimpleNamespace(get_trial=lambda _: asked.set()), "0"):
        assert asked.wait(60)
