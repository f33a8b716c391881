"""`RankHyperModel` in KerasTuner's own tuners."""

import warnings

import keras
import keras_tuner
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.models.counting import profile_named
from keras_sharedbasis.tuning import family_space
from support import striped_images, tiny_net


@pytest.fixture(autouse=True)
def small_networks(monkeypatch):
    """Each candidate is one small network under its own name, so that a trial is quick."""

    def build(name, *args, **options):
        model = tiny_net()
        model.name = name
        return model

    monkeypatch.setattr(family_space, "build_network", build)
    monkeypatch.setattr(keras.backend, "clear_session", lambda: None)
    monkeypatch.setattr("gc.collect", lambda: 0)


def search(tuner, *callbacks):
    data = striped_images(16)
    tuner.search(*data, validation_data=data, batch_size=2, verbose=0, callbacks=list(callbacks))
    return tuner


def learning_rates(model, *callbacks, **options):
    seen = []

    class Watch(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs=None):
            seen.append(float(self.model.optimizer.learning_rate))

    search(keras_tuner.RandomSearch(model, "val_accuracy", 1, **options), Watch(), *callbacks)
    return seen


def test_the_users_learning_rate_stays():
    class Own(sb.RankHyperModel):
        def build(self, hp):
            model = super().build(hp)
            model.compile(keras.optimizers.Adam(1e-4), model.loss, metrics=["accuracy"])
            return model

    assert learning_rates(Own("cifar_resnet20", 3, 8)) == pytest.approx([1e-4] * 8)


def test_the_users_scheduler_stays():
    scheduler = keras.callbacks.LearningRateScheduler(lambda epoch: 1e-3)
    seen = learning_rates(sb.RankHyperModel("cifar_resnet20", 3, 8), scheduler)
    assert seen == pytest.approx([1e-3] * 8)


def test_by_default_the_learning_rate_follows_the_short_schedule():
    seen = learning_rates(sb.RankHyperModel("cifar_resnet20", 3, 8, learning_rate=0.02))
    assert max(seen) == pytest.approx(0.02, rel=0.1) and seen[-1] < 0.005


def test_size_is_an_objective():
    objectives = [
        keras_tuner.Objective("val_accuracy", "max"),
        keras_tuner.Objective("parameters", "min"),
    ]
    tuner = keras_tuner.RandomSearch(sb.RankHyperModel("cifar_resnet20", 3, 8), objectives, 1)
    (trial,), counts = search(tuner).oracle.get_best_trials(), sb.profile(tiny_net())
    assert trial.metrics.get_last_value("parameters") == counts.parameters
    assert trial.metrics.get_last_value("macs") == counts.macs


class Untrained(sb.RankHyperModel):
    def __init__(self, budget):
        ranks = {"shared_ranks": [2, 4, 16], "unique_ranks": [0, 4], "bases": "single"}
        super().__init__("cifar_resnet20", 3, 8, max_parameters=budget, **ranks)
        self.names = []

    def fit(self, hp, model, *args, **kwargs):
        assert model.name.endswith(f"_s{hp['shared_rank']}u{hp['unique_rank']}")
        self.names.append(model.name)
        return {"val_accuracy": 0.5}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("tuner", ["RandomSearch", "BayesianOptimization", "GridSearch"])
def test_each_network_within_the_budget_is_trained_once(tuner, seed):
    names = [f"cifar_resnet20_s{s}u{u}" for s in (2, 4, 16) for u in (0, 4)]
    sizes = {name: profile_named(name, 3, 8).parameters for name in names}
    fitting = sorted(names, key=sizes.get)[:4]
    model = Untrained(sizes[fitting[-1]])
    options = {"num_initial_points": 2} if tuner == "BayesianOptimization" else {}
    tuner = search(getattr(keras_tuner, tuner)(model, "val_accuracy", 12, seed=seed, **options))
    assert sorted(model.names) == sorted(fitting)
    # A finished trial is built again as it was, in order to be loaded.
    built = [model.build(hp.copy()).name for hp in tuner.get_best_hyperparameters(4)]
    assert sorted(built) == sorted(fitting)


def test_the_executions_of_one_trial_are_one_network():
    model = Untrained(10**6)
    search(keras_tuner.RandomSearch(model, "val_accuracy", 2, executions_per_trial=2, seed=1))
    assert model.names[0] == model.names[1] != model.names[2] == model.names[3]


def test_fault_a_stock_bayesian_tuner_repeats_itself():
    seen = []

    class Plain(keras_tuner.BayesianOptimization):
        def run_trial(self, trial):
            seen.append(trial.hyperparameters.Choice("rank", [1, 2, 3]))
            return seen[-1]

    with warnings.catch_warnings(action="ignore"):
        Plain(max_trials=4, num_initial_points=2, seed=1).search()
    assert len(set(seen)) < len(seen)
