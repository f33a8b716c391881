"""Saving and restoring a run in progress, and deciding when to."""

import dataclasses
import json
import time
import zipfile
from typing import Any

import numpy as np

from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.training.averaging import restored_afterwards
from keras_sharedbasis.training.precision import portable
from keras_sharedbasis.training.trainer import Logs, Observer, Progress, StepLogs, Trainer
from keras_sharedbasis.utils.errors import RunStopped, UserError, first_line
from keras_sharedbasis.utils.files import atomic_path
from keras_sharedbasis.utils.signals import StopRequest
from keras_sharedbasis.weights.saved import save_model


class Checkpointer(Observer):
    """Saves after each epoch, on a timer, and when the process is asked to stop."""

    def __init__(self, trainer: Trainer, folder: RunFolder) -> None:
        self._trainer, self._folder = trainer, folder
        self.stop = StopRequest()
        self._saved_at = time.monotonic()

    def wants_sync(self) -> bool:
        return bool(self.stop)

    def after_sync(self, latest: StepLogs) -> None:
        stop = self._trainer.devices.on_any_worker([bool(self.stop)])[0]
        minutes = (time.monotonic() - self._saved_at) / 60
        if stop or minutes >= self._trainer.settings.checkpoint_minutes:
            self.save()
        if stop:
            raise RunStopped(
                f"Stopped and saved at step {self._trainer.progress.step}. "
                "Run the same command to resume.",
                status=self.stop.exit_status,
            )

    def after_epoch(self, logs: Logs) -> None:
        self.save()
        is_best = logs["epoch"] == self._trainer.progress.best_epoch
        is_last = logs["epoch"] == self._trainer.settings.epochs  # the run's end saves the model
        if is_best and not is_last:
            self.save_model()

    def save(self) -> None:
        trainer = self._trainer
        if not trainer.devices.is_chief:
            return
        values = [variable.numpy() for variable in trainer.variables]
        if not all(np.isfinite(value).all() for value in values):
            raise RunStopped(
                f"The weights are NaN or infinite at step {trainer.progress.step}. The last good "
                "checkpoint is kept. Start a new run with a lower --learning-rate."
            )
        skipped = {name: split.skipped_indices() for name, split in trainer.task.splits.items()}
        state = {"progress": dataclasses.asdict(trainer.progress), "skipped": skipped}
        arrays: dict[str, Any] = {"state": np.array(json.dumps(state))}
        arrays |= {f"variable_{i}": value for i, value in enumerate(values)}
        arrays |= {f"best_{i}": value for i, value in enumerate(trainer.best_weights)}
        with atomic_path(self._folder.checkpoint) as draft:
            np.savez(draft, **arrays)
        self._saved_at = time.monotonic()

    def save_model(self) -> None:
        """Save the best epoch's weights, which may be an average of those being trained."""
        model = self._trainer.model
        if self._trainer.devices.is_chief:
            with restored_afterwards(model.weights), portable(model):
                model.set_weights(self._trainer.best_weights)
                save_model(model, self._folder.model)

    def restore(self) -> None:
        """Go back to the saved state, if there is one."""
        trainer, path = self._trainer, self._folder.checkpoint
        if path.exists():
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    self._load(arrays)
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError) as error:
                raise UserError(
                    f'"{path}" is damaged ({first_line(error)}). Restore it from a copy, or '
                    "delete it to train from the start."
                ) from None
        fresh = trainer.progress.step == 0
        if trainer.devices.on_any_worker([fresh, not fresh]).all():
            raise UserError(
                f'Only some workers see "{path}". Put --output on a file system that all can reach.'
            )

    def _load(self, arrays: Any) -> None:
        trainer, state = self._trainer, json.loads(str(arrays["state"]))
        for index, variable in enumerate(trainer.variables):
            variable.assign(arrays[f"variable_{index}"])
        trainer.progress = Progress(**state["progress"])
        if trainer.progress.best_epoch:
            trainer.best_weights = [arrays[f"best_{i}"] for i in range(len(trainer.model.weights))]
        for name, indices in state["skipped"].items():
            trainer.task.splits[name].mark_skipped(indices)
