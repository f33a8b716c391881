"""What the search needs of KerasTuner that it does not make public."""

import inspect
import math
from pathlib import Path
from typing import Any

import keras
import keras_tuner
from keras_tuner.src.distribute import utils as roles

from keras_sharedbasis.tuning.space import Space, Values
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import write_json


def is_worker() -> bool:
    """Whether this process takes its trials from a chief."""
    try:
        return roles.has_chief_oracle() and not roles.is_chief_oracle()
    except RuntimeError as error:
        raise UserError(str(error)) from None


def is_chief() -> bool:
    """Whether this process hands out trials, and trains none."""
    return roles.is_chief_oracle()


def running_trial() -> tuple[keras_tuner.Oracle, Any] | None:
    """The oracle and its trial, if a stock tuner is building a model in order to train it.

    A hypermodel is not told. It is also asked to build a finished trial's model, to load it.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not keras_tuner.Tuner._build_and_fit_model.__code__:
        frame = frame.f_back
    return (frame.f_locals["self"].oracle, frame.f_locals["trial"]) if frame else None


def compiled_functions(model: keras.Model) -> list[Any]:
    """The losses and the metrics that a model was compiled with, as they were given."""
    metrics = model._compile_metrics
    given = (metrics._user_metrics, metrics._user_weighted_metrics) if metrics else ()
    return [each for each in keras.tree.flatten((model.loss, given)) if callable(each)]


class BudgetedOracle(keras_tuner.Oracle):
    """Passes over what is over budget, and survives a kill."""

    def keep_within(self, space: Space) -> None:
        self.space = space
        self._max_collisions = 1000  # KerasTuner's 20 gives up with much of a small space untried

    def was_tried(self, values: Values) -> bool:
        return self._duplicate(values)

    def untried_values(self) -> Values | None:
        return self._random_values()

    def _random_values(self) -> Values | None:
        for values in self.space.promising():
            if not self._duplicate(values):
                return values
        while (values := super()._random_values()) is not None:
            if not self._duplicate(fitting := self.space.within_budget(values)):
                return fitting
            self._tried_so_far.add(self._compute_values_hash(values))
        return None

    # KerasTuner writes its files in place, so that a kill can leave half of one.
    def save(self) -> None:
        write_json(Path(self._get_oracle_fname()), self.get_state())

    def _save_trial(self, trial: Any) -> None:
        write_json(Path(self._get_trial_dir(trial.trial_id), "trial.json"), trial.get_state())

    def reload(self) -> None:
        super().reload()
        self.ongoing_trials.clear()
        self._retry_queue = [key for key, trial in self.trials.items() if trial.status == "RUNNING"]

    def requeue(self, trial: Any) -> None:
        """Give a trial to the next worker that asks for one."""
        self._retry_queue.append(trial.trial_id)


class FinishingHyperband(keras_tuner.oracles.HyperbandOracle):
    """Shrinks a bracket to the candidates that are left. KerasTuner's stops, promoting none."""

    def _random_trial(self, trial_id: str, bracket: dict[str, Any]) -> dict[str, Any]:
        response = super()._random_trial(trial_id, bracket)
        if response["status"] == "RUNNING":
            return response
        bracket["is_short"] = True  # which is saved with the bracket
        return self.populate_space(trial_id)

    def _get_size(self, bracket_num: int, round_num: int) -> int:
        planned = super()._get_size(bracket_num, round_num)
        for bracket in self._brackets:
            if bracket["bracket_num"] == bracket_num and bracket.get("is_short"):
                return min(planned, math.ceil(len(bracket["rounds"][0]) / self.factor**round_num))
        return planned


def add_oracle_to_server(oracle: keras_tuner.Oracle, server: Any) -> Any:
    """Returns the service, whose `stop_triggered` says that a worker was told to stop."""
    from keras_tuner.src import protos
    from keras_tuner.src.distribute.oracle_chief import OracleServicer

    service = OracleServicer(oracle)
    protos.get_service_grpc().add_OracleServicer_to_server(service, server)
    return service


class ResumableTuner(keras_tuner.Tuner):
    """Keeps its state under one name, whoever resumes it, and writes it atomically."""

    def save(self) -> None:
        if not is_worker():
            self.oracle.save()
            write_json(Path(self._get_tuner_fname()), self.get_state())

    def _get_tuner_fname(self) -> str:
        return str(Path(self.project_dir, "tuner.json"))
