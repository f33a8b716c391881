"""The ways of choosing a search's candidates."""

import itertools
import math
import warnings
from typing import Any

import keras_tuner
from sklearn.exceptions import ConvergenceWarning

from keras_sharedbasis.config.search_settings import SearchSettings, most_trials
from keras_sharedbasis.tuning.distributed import WatchfulOracle
from keras_sharedbasis.tuning.hypermodel import declare
from keras_sharedbasis.tuning.private_api import FinishingHyperband
from keras_sharedbasis.tuning.space import Space, Values

OBJECTIVE = "val_top1"


def _response(values: Values | None) -> dict[str, Any]:
    return {"status": "STOPPED" if values is None else "RUNNING", "values": values}


class _Random(WatchfulOracle, keras_tuner.oracles.RandomSearchOracle):
    pass


class _Hyperband(WatchfulOracle, FinishingHyperband):
    pass


class _Bayesian(WatchfulOracle, keras_tuner.oracles.BayesianOptimizationOracle):
    def populate_space(self, trial_id: str) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            values = super().populate_space(trial_id)["values"]
        if values is not None and self.was_tried(values := self.space.within_budget(values)):
            values = self.untried_values()
        return _response(values)


class _Grid(WatchfulOracle):
    """KerasTuner's own grid does not save its place, and so stops short when resumed."""

    def populate_space(self, trial_id: str) -> dict[str, Any]:
        choices = self.space.choices
        grid = (
            dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())
        )
        return _response(
            next((v for v in grid if not self.was_tried(v) and self.space.fits(v)), None)
        )


def create_oracle(settings: SearchSettings, space: Space) -> WatchfulOracle:
    declare(space, hyperparameters := keras_tuner.HyperParameters())
    kinds = {"random": _Random, "hyperband": _Hyperband, "bayesian": _Bayesian, "grid": _Grid}
    options: dict[str, Any] = {
        "hyperband": {"max_epochs": settings.epochs},
        "bayesian": {"num_initial_points": 5},
    }
    oracle = kinds[settings.tuner](
        objective=keras_tuner.Objective(OBJECTIVE, "max"),
        hyperparameters=hyperparameters,
        seed=settings.seed + 1,  # it takes 0 for no seed
        max_consecutive_failed_trials=2**31,
        **options.get(settings.tuner, {}),
    )
    limit = most_trials(settings.tuner, settings.trials)
    oracle.max_trials = limit if limit < math.inf else None
    oracle.verbose = 0
    oracle.keep_within(space)
    return oracle
