"""The training loop.

It is not `Model.fit`, which cannot resume within an epoch, run on several workers, or accumulate
gradients on several devices.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.pipeline.batches import Batches, training_batches
from keras_sharedbasis.data.pipeline.parts import steps_per_epoch
from keras_sharedbasis.inference.predictor import Batch, Predictor
from keras_sharedbasis.training.averaging import (
    STATISTICS_STEPS,
    Averager,
    restored_afterwards,
    warn_of_slow_average,
)
from keras_sharedbasis.training.devices import Devices, broadcaster
from keras_sharedbasis.training.precision import set_training_mode
from keras_sharedbasis.training.step import TrainStep
from keras_sharedbasis.training.task import Task
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import RunStopped

Logs = dict[str, float]

_SECONDS_BETWEEN_SYNCS = 1.0
_MAX_STEPS_BETWEEN_SYNCS = 100


@dataclasses.dataclass
class Progress:
    """How far a run has come. With the variables, it is all that resuming needs."""

    step: int = 0
    history: list[Logs] = dataclasses.field(default_factory=list)
    epoch_sums: Logs = dataclasses.field(default_factory=dict)
    best_epoch: int = 0
    start_score: float | None = None  # of a classifier from --weights, before the first step


@dataclasses.dataclass(frozen=True)
class StepLogs:
    """The steps since the last sync, which the devices have finished with a finite loss."""

    logs: list[Logs]  # one for each step
    seconds: float
    input_seconds: float  # those of them that were spent waiting for batches


class Observer:
    """Follows a run, and may raise `RunStopped` after a sync or an epoch.

    At a sync, the host waits for the devices and fetches the metrics of their latest steps.
    """

    def after_step(self) -> None:
        """A step has been handed to the devices, which may still be working on it."""

    def wants_sync(self) -> bool:
        """Whether to sync now. Only a run with one worker asks."""
        return False

    def after_sync(self, latest: StepLogs) -> None:
        """Comes about once a second, and after the same steps on every worker."""

    def after_epoch(self, logs: Logs) -> None:
        pass


class Trainer:
    def __init__(self, task: Task, devices: Devices) -> None:
        self.task, self.devices, self.settings = task, devices, task.settings
        assert self.settings.batch_size and self.settings.epochs
        self.batch_size: int = self.settings.batch_size
        self.steps_per_epoch = steps_per_epoch(len(task.splits["train"]), self.batch_size)
        self.total_steps = self.steps_per_epoch * self.settings.epochs
        self.schedule = task.schedule(self.total_steps)
        self.progress = Progress()
        self.best_weights: list[np.ndarray] = []

        keras.utils.set_random_seed(self.settings.seed)
        with devices.strategy.scope():
            self.model = task.build_model()
            set_training_mode(self.model, self.settings.precision, self.settings.sync_bn)
            self.optimizer = task.optimizer(self.schedule)
            if self.settings.precision == "mixed_float16":
                self.optimizer = keras.optimizers.LossScaleOptimizer(self.optimizer)
            self.optimizer.build(self.model.trainable_weights)
        self.train_step = TrainStep(task, self.model, self.optimizer, devices.strategy)
        self._predictor = Predictor(
            lambda batch: task.forward(self.model, batch),
            devices.strategy,
            1 if task.evaluates_singly else self.batch_size // self.settings.accumulation_steps,
        )
        # Unsynchronised replicas each keep their own BN statistics; the first one's are saved.
        statistics = [v for v in self.model.non_trainable_weights if v.name.startswith("moving_")]
        self._broadcast_statistics = broadcaster(devices.strategy, statistics)
        self._averager = Averager(task, self.model, self.optimizer, devices.strategy)
        warn_of_slow_average(self.settings.ema_momentum, self.total_steps)

    @property
    def variables(self) -> list[keras.Variable]:
        """Weights, random states, momenta and averages."""
        return [*self.model.variables, *self.optimizer.variables, *self.task.variables]

    def batches(self, steps: range) -> Batches:
        return training_batches(
            self.task.splits["train"],
            self.batch_size,
            self.settings.accumulation_steps,
            self.settings.seed,
            steps,
            self.devices.strategy,
        )

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Train from `progress` to the end, and leave the best epoch's weights in the model."""
        progress = self.progress
        if progress.step == 0:
            self.task.warm_start(self.model, self.devices.strategy)
            if self.settings.weights is not None and not self.settings.detector:
                self._score_the_start()
        self._finish_epoch_if_due(observers)
        with self.batches(range(progress.step, self.total_steps)) as batches:
            feed, count = _TimedFeed(batches), 1
            while progress.step < self.total_steps:
                left_in_epoch = self.steps_per_epoch - progress.step % self.steps_per_epoch
                latest = self._take_steps(feed, min(count, left_in_epoch), observers)
                for observer in observers:
                    observer.after_sync(latest)
                self._finish_epoch_if_due(observers)
                count = self._steps_until_sync(latest, count)
        self.model.set_weights(self.best_weights)

    def _score_the_start(self) -> None:
        name = f"val_{self.task.score_name}"
        self.progress.start_score = score = self.evaluate("val")[name]
        if self.devices.is_chief:
            notify(f"Before training, {name} is {score:.2%}.")

    def evaluate(self, split: str) -> Logs:
        metrics = self.task.measure(self._predictor, self.task.splits[split])
        return {f"{split}_{name}": value for name, value in metrics.items()}

    def _take_steps(
        self, feed: "_TimedFeed", count: int, observers: Sequence[Observer]
    ) -> StepLogs:
        """Hand the devices up to `count` steps, and only then wait for their metrics."""
        start, waited, pending = time.perf_counter(), feed.seconds, []
        for _ in range(count):
            pending.append(self.train_step(feed, feed.spec if feed.is_new else None))
            for observer in observers:
                observer.after_step()
            if self.devices.workers == 1 and any(o.wants_sync() for o in observers):
                break
        rows = tf.stack(pending).numpy().tolist()
        logs = [dict(zip(self.train_step.names, row, strict=True)) for row in rows]
        latest = StepLogs(logs, time.perf_counter() - start, feed.seconds - waited)
        self._record(latest)
        return latest

    def _record(self, latest: StepLogs) -> None:
        progress = self.progress
        for logs in latest.logs:
            if not all(map(math.isfinite, logs.values())):
                raise RunStopped(
                    f"The loss is NaN or infinite at step {progress.step + 1}. The last good "
                    "checkpoint is kept. Start a new run with a lower --learning-rate or with "
                    "--schedule short."
                )
            progress.step += 1
        times = {"seconds": latest.seconds, "input_seconds": latest.input_seconds}
        for logs in (*latest.logs, times):
            for name, value in logs.items():
                progress.epoch_sums[name] = progress.epoch_sums.get(name, 0) + value

    def _steps_until_sync(self, latest: StepLogs, count: int) -> int:
        """As many as take about a second. All workers must sync at the same step."""
        seconds = min(_SECONDS_BETWEEN_SYNCS, 60 * self.settings.checkpoint_minutes)
        at_this_speed = int(seconds * len(latest.logs) / latest.seconds)
        steps = min(at_this_speed, 2 * count, _MAX_STEPS_BETWEEN_SYNCS)
        return max(int(self.devices.mean_over_workers(steps)), 1)

    def _finish_epoch_if_due(self, observers: Sequence[Observer]) -> None:
        progress = self.progress
        epoch = len(progress.history) + 1
        if progress.step < epoch * self.steps_per_epoch:
            return
        self._broadcast_statistics()
        self._gather_skipped_images()
        logs = {name: total / self.steps_per_epoch for name, total in progress.epoch_sums.items()}
        seconds = logs.pop("seconds")
        logs["images_per_second"] = self.batch_size / seconds
        logs["input_wait"] = logs.pop("input_seconds", 0) / seconds
        logs["learning_rate"] = float(self.schedule(progress.step - 1))
        score = f"val_{self.task.score_name}"
        best_score = max((earlier[score] for earlier in progress.history), default=-math.inf)
        with self._weights_to_validate():
            logs = {"epoch": epoch, **logs, **self.evaluate("val")}
            if logs[score] >= best_score:
                progress.best_epoch, self.best_weights = epoch, self.model.get_weights()
        progress.history.append(logs)
        progress.epoch_sums = {}
        for observer in observers:
            observer.after_epoch(logs)

    @contextlib.contextmanager
    def _weights_to_validate(self) -> Iterator[None]:
        """With a moving average, the model holds it for a while, and then trains on unchanged."""
        if not self.settings.ema_momentum:
            yield
            return
        step = self.progress.step
        with restored_afterwards([*self.model.variables, *self.task.variables]):
            with self.batches(range(max(step - STATISTICS_STEPS, 0), step)) as batches:
                self._averager.load_average(batches)
            self._broadcast_statistics()
            yield

    def _gather_skipped_images(self) -> None:
        """Each worker has met only the unreadable images of its own shard."""
        examples = self.task.splits["train"]
        flags = np.zeros(len(examples), bool)
        flags[examples.skipped_indices()] = True
        examples.mark_skipped(np.flatnonzero(self.devices.on_any_worker(flags)).tolist())


class _TimedFeed(Iterator[Batch]):
    """Batches, and how long they have been waited for."""

    def __init__(self, batches: Batches) -> None:
        self._iterator, self.spec = iter(batches), batches.element_spec
        self.seconds, self.is_new = 0.0, True

    def __next__(self) -> Batch:
        start = time.perf_counter()
        batch = next(self._iterator)
        self.seconds += time.perf_counter() - start
        self.is_new = False
        return batch
