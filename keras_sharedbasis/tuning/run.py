"""A whole search: KerasTuner chooses the candidates, and the trainer trains them."""

import contextlib
import dataclasses
import os
import re
import sys
from pathlib import Path
from typing import Any

import keras
import keras_tuner
import numpy as np
import tensorflow as tf
from tensorboard.plugins.hparams import api as hparams

from keras_sharedbasis.config.default_folder import default_output
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.search_settings import SearchSettings, most_trials
from keras_sharedbasis.data.sources import training_splits
from keras_sharedbasis.factorization.analysis import check_is_model
from keras_sharedbasis.graph.profiling import Profile
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.inference.comparison import wilson_interval
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.run import announce_demo
from keras_sharedbasis.training.starting_points import starts_from_baseline
from keras_sharedbasis.training.task import with_model_name
from keras_sharedbasis.tuning import distributed, report
from keras_sharedbasis.tuning.kept import Kept
from keras_sharedbasis.tuning.oracles import OBJECTIVE, create_oracle
from keras_sharedbasis.tuning.private_api import ResumableTuner, is_chief, is_worker
from keras_sharedbasis.tuning.space import Values
from keras_sharedbasis.tuning.trials import FromParent, FromScratch, Trials
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import RunStopped, UserError
from keras_sharedbasis.utils.files import read_json, write_json
from keras_sharedbasis.utils.scratch import scratch_folder
from keras_sharedbasis.utils.startup import require_tensorflow

_BASELINE = "baseline"


def search(settings: SearchSettings, model: keras.Model | None = None) -> dict[str, Any]:
    """Search for ranks as `sharedbasis search` does, or resume or extend a search.

    Args:
        settings: The family or the trained weights, the data, the budget, and how each trial is
            trained.
        model: A trained classifier to search, in place of `settings.weights`. It is not changed.

    Returns:
        What `metrics.json` holds: the winner, the command that trains it, and all the
        `candidates`. The winner is `model.keras` in the same folder. On a worker of a distributed
        search, nothing.

    Raises:
        UserError: If a setting or the data is unusable, or the output holds another search.

    Example:

    >>> settings = SearchSettings(weights="run", data="photos", trials=12, max_parameters=250_000)
    >>> search(settings)["val_top1"]  # doctest: +SKIP
    """
    require_tensorflow("search")
    settings = _with_parent_named(settings, model)
    inherits = model is not None or bool(settings.weights or settings.parent_epochs)
    prefix = "search-" + "from-" * inherits + (model.name if model is not None else "")
    folder = RunFolder(settings.output or default_output(settings, prefix))
    if not is_worker():
        folder.check_usable()
    devices = _devices_for(settings)
    splits = training_splits(settings, folder.stored_config())
    splits.pop("test", None)
    trials: Trials
    if inherits:
        parent = None if model is None else as_functional(model, whole=True)
        trials = FromParent(settings, splits, devices, parent)
    else:
        trials = FromScratch(settings, splits, devices)
    announce_demo(settings)
    # A worker keeps no state, and makes no folder in the output before the chief has started it.
    with scratch_folder() if is_worker() else folder.locked() as scratch:
        if _open(folder, trials):
            notify(f'"{folder.path}" is already finished. To extend it, ask for more --trials.')
            return read_json(folder.metrics)
        with contextlib.redirect_stdout(sys.stderr):
            trials.prepare(folder)
            tuner = _Tuner(trials, folder, scratch or folder.path)
            tuner.save()
            try:
                if is_chief():
                    distributed.serve(tuner.oracle)
                else:
                    tuner.search()
            except keras_tuner.errors.FatalError as error:
                raise error.__cause__ or error from None
        return {} if is_worker() else tuner.conclude()


def _with_parent_named(settings: SearchSettings, model: keras.Model | None) -> SearchSettings:
    if settings.parent_epochs and (is_chief() or is_worker()):
        raise UserError("In a parallel search, train the parent first, and give it as --weights.")
    if model is not None:
        check_is_model(model)
        if settings.weights or settings.parent_epochs:
            raise UserError("Give a model, or weights and parent_epochs, but not both.")
        return dataclasses.replace(settings, model=None)
    if starts_from_baseline(settings):
        return dataclasses.replace(settings, model=parse_name(settings.model or "").baseline)
    return with_model_name(settings) if settings.weights else settings


def _devices_for(settings: SearchSettings) -> Devices:
    """A worker takes GPUs of its own, by the number in its name."""
    if not is_worker():
        return Devices(settings.replicas)
    number = re.search(r"\d*$", os.environ["KERASTUNER_TUNER_ID"])
    return Devices(settings.replicas or 1, worker=int(number[0] or 0) if number else 0)


def _open(folder: RunFolder, trials: Trials) -> bool:
    """Start, resume or extend the search in this folder. Returns whether it is finished."""
    given, stored = trials.given, folder.stored_config() or {}
    earlier = stored.get("trials", given.trials)
    extends = most_trials(given.tuner, given.trials) > most_trials(given.tuner, earlier)
    folder.check_same(trials.config | {"trials": earlier} if extends else trials.config)
    if not is_worker():
        folder.start(trials.config)
        if extends:
            folder.reopen(trials=given.trials)
    return folder.metrics.exists() and not extends


class _Tuner(ResumableTuner):
    def __init__(self, trials: Trials, folder: RunFolder, state_folder: Path) -> None:
        self._trials, self._folder, self._kept = trials, folder, Kept(folder)
        oracle = create_oracle(trials.given.with_defaults(epochs=trials.epochs), trials.space)
        super().__init__(oracle, directory=str(state_folder), project_name="tuner")

    def run_trial(self, trial: Any) -> dict[str, float]:
        values, key = trial.hyperparameters.values, trial.trial_id
        name = self._trials.space.name(values)
        try:
            with distributed.heartbeat(self.oracle, key):
                hits = self._trials.train(values, self._kept, key)
            self._kept.save_hits(key, hits)
        except RunStopped:
            notify(f"Trial {key}: {name} diverged.")
            raise keras_tuner.errors.FailedTrialError("diverged") from None
        except Exception as error:  # KerasTuner would hide it, and go on to the next trial
            raise keras_tuner.errors.FatalError(str(error)) from error
        score = _accuracy(hits)
        notify(f"Trial {key}: {name}, {OBJECTIVE} {score:.4f}")
        writer = tf.summary.create_file_writer(str(self._folder.tensorboard / key))
        with contextlib.closing(writer), writer.as_default():
            hparams.hparams({**values, "model": name}, key)
            tf.summary.scalar(OBJECTIVE, score, self._trials.epochs_of(values))
        return {OBJECTIVE: score}

    def on_trial_end(self, trial: Any) -> None:
        super().on_trial_end(trial)
        if not is_worker():
            results = self._write_table(None)
            if self._trials.given.tuner != "hyperband":  # which may yet promote any of them
                self._keep_only_the_front(results)

    def conclude(self) -> dict[str, Any]:
        """Write the winner and the report."""
        trials, folder = self._trials, self._folder
        if not any(trial.status == "COMPLETED" for trial in self.oracle.trials.values()):
            raise RunStopped("Every trial diverged. Search again with a lower --learning-rate.")
        baseline = self._baseline() if trials.given.baseline else None
        results = self._write_table(baseline)
        winner = report.winner_of(results)
        values = self.oracle.trials[winner.trial].hyperparameters.values
        if not self._kept.model(winner.trial).exists():
            notify(f'The weights of trial {winner.trial} are not in "{folder.path}": training it.')
            trials.train(values, self._kept, winner.trial)
        self._kept.make_winner(winner.trial)
        self._keep_only_the_front(results)
        report.plot_front(results, baseline, trials.space.baseline, folder.path / "pareto.png")
        metrics = {
            "trials": len(results),
            **dataclasses.asdict(winner),
            **({"baseline_val_top1": baseline.val_top1} if baseline else {}),
            "command": report.training_command(trials.further_training(values, folder)),
            "candidates": [dataclasses.asdict(result) for result in results],
            "baseline": baseline and dataclasses.asdict(baseline),
        }
        write_json(folder.metrics, metrics)
        return metrics

    def _baseline(self) -> report.Result | None:
        if (hits := self._kept.hits(_BASELINE)) is None:
            try:
                self._kept.save_hits(_BASELINE, hits := self._trials.score_baseline())
            except RunStopped:
                notify("The baseline diverged, so the report goes without it.")
                return None
        name, counts = self._trials.space.baseline, self._trials.baseline_counts()
        return self._result(_BASELINE, name, {}, counts, _accuracy(hits))

    def _result(
        self, key: str, name: str, values: Values, counts: Profile, score: float
    ) -> report.Result:
        trials, hits = self._trials, self._kept.hits(key)
        images = len(trials.splits["val"]) if hits is None else np.isfinite(hits).sum()
        low, high = wilson_interval(np.arange(images) < round(score * images))
        scores = (round(score, 6), round(low, 6), round(high, 6))
        training = (trials.ortho_weight(values), trials.epochs_of(values))
        sizes = (counts.total_parameters, counts.macs)
        return report.Result(key, name, *training, *sizes, *scores)

    def _write_table(self, baseline: report.Result | None) -> list[report.Result]:
        space, results = self._trials.space, []
        for key, trial in sorted(self.oracle.trials.items(), key=lambda item: int(item[0])):
            if trial.status == "COMPLETED":
                values = trial.hyperparameters.values
                name, counts = space.name(values), space.counts(values)
                results.append(self._result(key, name, values, counts, trial.score))
        results = report.judged(results, {r.trial: self._kept.hits(r.trial) for r in results})
        report.write_table(results, baseline, self._folder.path / "trials.csv")
        return results

    def _keep_only_the_front(self, results: list[report.Result]) -> None:
        for result in results:
            if not result.on_front:
                self._kept.model(result.trial).unlink(missing_ok=True)


def _accuracy(hits: np.ndarray) -> float:
    return float(np.nanmean(hits, dtype="float64"))
