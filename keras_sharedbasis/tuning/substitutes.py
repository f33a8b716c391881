"""Keeping a stock tuner, which knows nothing of the budget, from training a network twice."""

from typing import Any

import keras_tuner

from keras_sharedbasis.tuning.private_api import running_trial
from keras_sharedbasis.tuning.space import Space, Values
from keras_sharedbasis.utils.console import notify


class Substitutes:
    def __init__(self) -> None:
        # A worker's oracle is remote, and lists no trials.
        self._built_here: list[Any] = []

    def ranks_for(self, hp: keras_tuner.HyperParameters, space: Space) -> Values:
        """The values to build. Outside a trial, any that fit the budget stay as they are."""
        values = {name: hp.values[name] for name in space.choices}
        running = running_trial()
        if running is None or "tuner/trial_id" in hp.values:  # Hyperband trains the best further
            return space.within_budget(values)
        oracle, trial = running
        trials = oracle.trials.values() if isinstance(oracle, keras_tuner.Oracle) else None
        self._built_here.append(trial)
        others = [t for t in trials or self._built_here if t is not trial]
        tried = [_chosen(other.hyperparameters.values) for other in others]
        untried = (
            candidate
            for candidate in space.nearest_within_budget(values)
            if _chosen(hp.values | candidate) not in tried
        )
        if (found := next(untried, None)) is None:
            notify("warning: Every network within the budget has been tried. Lower max_trials.")
            return space.within_budget(values)
        has_only_ranks = hp.values.keys() == space.choices.keys() - {"ortho_weight"}
        if trials and has_only_ranks and next(untried, None) is None:
            notify("This is the last network within the budget, so the search ends with it.")
            oracle.max_trials = len(trials)
        return found


def _chosen(values: Values) -> Values:
    """Without the entries that Hyperband adds."""
    return {name: value for name, value in values.items() if not name.startswith("tuner/")}
