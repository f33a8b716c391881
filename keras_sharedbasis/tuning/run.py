"""A whole search: KerasTuner chooses the candidates, and the trainer trains them."""

import contextlib
import dataclasses
import gc
import os
import re
import sys
from pathlib import Path
from typing import Any

import keras
import keras_tuner
import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from keras_sharedbasis.config.default_folder import default_output
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.search_settings import SearchSettings
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.sources import training_splits
from keras_sharedbasis.kernels.tensorflow.private_api import releasing_graphs
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.run import (
    announce_demo,
    describe,
    warn_of_single_images,
)
from keras_sharedbasis.training.trainer import Trainer
from keras_sharedbasis.tuning import distributed, report
from keras_sharedbasis.tuning.oracles import OBJECTIVE, create_oracle
from keras_sharedbasis.tuning.private_api import ResumableTuner, is_chief, is_worker
from keras_sharedbasis.tuning.space import RankSpace, Values
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import RunStopped
from keras_sharedbasis.utils.files import read_json, write_json
from keras_sharedbasis.utils.scratch import scratch_folder
from keras_sharedbasis.utils.startup import require_tensorflow


def _devices_for(settings: SearchSettings) -> Devices:
    """A worker takes GPUs of its own, by the number in its name."""
    if not is_worker():
        return Devices(settings.replicas)
    number = re.search(r"\d*$", os.environ["KERASTUNER_TUNER_ID"])
    return Devices(settings.replicas or 1, worker=int(number[0] or 0) if number else 0)


class _Search:
    """The data and devices that the trials have in common."""

    def __init__(self, settings: SearchSettings, stored: dict[str, Any] | None) -> None:
        self.given = settings
        self.devices = _devices_for(settings)
        self.splits = training_splits(settings, stored)
        self.splits.pop("test", None)
        task = Classification(settings, self.devices.replicas, splits=self.splits)
        warn_of_single_images(task.settings, self.devices.replicas)
        self.config, self.epochs = describe(task), task.settings.epochs or 0
        names = [field.name for field in dataclasses.fields(RankSpace)]
        options = {name: getattr(task.settings, name) for name in names if name != "classes"}
        self.space = RankSpace(classes=len(task.classes), **options)

    def trial_settings(self, values: Values) -> TrainSettings:
        return self.given.for_trial(
            model=self.space.name(values),
            ortho_weight=values.get("ortho_weight", self.given.ortho_weight),
            # Hyperband's promoted candidates start again, so that each gets a whole schedule.
            epochs=values.get("tuner/epochs", self.epochs),
            output=None,
        )

    def score(self, settings: TrainSettings) -> float:
        trainer = Trainer(
            Classification(settings, self.devices.replicas, splits=self.splits), self.devices
        )
        try:
            with releasing_graphs():
                trainer.run()
            return max(epoch[OBJECTIVE] for epoch in trainer.progress.history)
        finally:
            del trainer
            keras.backend.clear_session()
            gc.collect()

    def result(self, trial_id: str, settings: TrainSettings, score: float) -> report.Result:
        assert settings.model and settings.epochs
        counts = self.space.profile(settings.model)
        metrics = (settings.epochs, counts.parameters, counts.macs, round(score, 6))
        return report.Result(trial_id, settings.model, settings.ortho_weight, *metrics)


class _Tuner(ResumableTuner):
    def __init__(self, search: _Search, folder: RunFolder, state_folder: Path) -> None:
        self._search, self._folder = search, folder
        oracle = create_oracle(search.given.with_defaults(epochs=search.epochs), search.space)
        super().__init__(oracle, directory=str(state_folder), project_name="tuner")

    def run_trial(self, trial: Any) -> dict[str, float]:
        values = trial.hyperparameters.values
        settings = self._search.trial_settings(values)
        try:
            with distributed.heartbeat(self.oracle, trial.trial_id):
                score = self._search.score(settings)
        except RunStopped:
            notify(f"Trial {trial.trial_id}: {settings.model} diverged.")
            raise keras_tuner.errors.FailedTrialError("diverged") from None
        except Exception as error:  # KerasTuner would hide it, and go on to the next trial
            raise keras_tuner.errors.FatalError(str(error)) from error
        notify(f"Trial {trial.trial_id}: {settings.model}, {OBJECTIVE} {score:.4f}")
        writer = tf.summary.create_file_writer(str(self._folder.tensorboard / trial.trial_id))
        with contextlib.closing(writer), writer.as_default():
            hparams.hparams({**values, "model": settings.model}, trial.trial_id)
            tf.summary.scalar(OBJECTIVE, score, settings.epochs)
        return {OBJECTIVE: score}

    def on_trial_end(self, trial: Any) -> None:
        super().on_trial_end(trial)
        if not is_worker():
            self.write_results()

    def write_results(self) -> list[report.Result]:
        search = self._search
        results = [
            search.result(key, search.trial_settings(trial.hyperparameters.values), trial.score)
            for key, trial in sorted(self.oracle.trials.items(), key=lambda item: int(item[0]))
            if trial.status == "COMPLETED"
        ]
        report.write_table(results, self._folder.path / "trials.csv")
        return results


def search(settings: SearchSettings) -> dict[str, Any]:
    """Search for ranks as `sharedbasis search` does, or resume.

    Args:
        settings: The family, the data, the budget, and how each trial is trained.

    Returns:
        What `metrics.json` holds: the winner, and the command that trains it. On a worker of a
        distributed search, nothing.

    Raises:
        UserError: If a setting or the data is unusable, or the output holds another search.

    Example:

    >>> settings = SearchSettings(data="cifar10", trials=12, max_parameters=150_000)
    >>> search(settings)["command"]  # doctest: +SKIP
    """
    require_tensorflow("search")
    settings = settings.with_defaults(epochs=10) if settings.schedule != "paper" else settings
    folder = RunFolder(settings.output or default_output(settings, "search-"))
    if not is_worker():
        folder.check_usable()
    state = _Search(settings, folder.stored_config())
    announce_demo(settings)
    # A worker keeps no state, and makes no folder in the output before the chief has started it.
    with scratch_folder() if is_worker() else folder.locked() as scratch:
        folder.check_same(state.config)
        if folder.metrics.exists():
            notify(
                f'"{folder.path}" is already finished. For a new search, choose another --output.'
            )
            return read_json(folder.metrics)
        if not is_worker():
            folder.start(state.config)
        with contextlib.redirect_stdout(sys.stderr):
            tuner = _Tuner(state, folder, scratch or folder.path)
            tuner.save()
            try:
                if is_chief():
                    distributed.serve(tuner.oracle)
                else:
                    tuner.search()
            except keras_tuner.errors.FatalError as error:
                raise error.__cause__ or error from None
        return {} if is_worker() else _conclude(state, tuner, folder)


def _conclude(state: _Search, tuner: _Tuner, folder: RunFolder) -> dict[str, Any]:
    results = tuner.write_results()
    if not results:
        raise RunStopped("Every trial diverged. Search again with a lower --learning-rate.")
    baseline = None
    if state.given.baseline:
        notify(f"Training the baseline, {state.space.baseline}.")
        settings = state.given.for_trial(model=state.space.baseline, epochs=state.epochs)
        with contextlib.suppress(RunStopped):  # if it diverges, the plot goes without it
            baseline = state.result("baseline", settings, state.score(settings))
    report.plot_front(results, baseline, state.space.baseline, folder.path / "pareto.png")
    best = max(results, key=lambda result: (result.val_top1, -result.parameters))
    winner = state.trial_settings(tuner.oracle.trials[best.trial].hyperparameters.values)
    metrics = {
        "trials": len(results),
        **dataclasses.asdict(best),
        **({"baseline_val_top1": baseline.val_top1} if baseline else {}),
        "command": report.training_command(dataclasses.replace(winner, epochs=state.epochs)),
    }
    write_json(folder.metrics, metrics)
    return metrics
