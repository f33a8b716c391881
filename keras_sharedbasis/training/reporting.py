"""What a run shows of itself: a progress bar, its speed, TensorBoard scalars and its curves."""

import dataclasses
import math
from pathlib import Path

import tensorflow as tf
from matplotlib.figure import Figure

from keras_sharedbasis.training.trainer import Logs, Observer, StepLogs, Trainer
from keras_sharedbasis.utils.console import notify, progress_bar
from keras_sharedbasis.utils.plotting import save_figure

_STEPS_BETWEEN_SCALARS = 100
_WARM_UP_SECONDS, _MEASURED_SECONDS = 5, 10
_LONG_RUN_SECONDS = 60
_NOTABLE_WAIT = 0.2  # of the time; even a waiting batch takes a moment to hand over


class ProgressBar(Observer):
    def __init__(self, trainer: Trainer) -> None:
        self._epochs, self._score = trainer.settings.epochs, f"val_{trainer.task.score_name}"
        self.bar = progress_bar(
            total=trainer.total_steps, initial=trainer.progress.step, unit="step"
        )

    def after_step(self) -> None:
        self.bar.update()

    def after_sync(self, latest: StepLogs) -> None:
        self.bar.set_postfix(loss=f"{latest.logs[-1]['loss']:.3f}", refresh=False)

    def after_epoch(self, logs: Logs) -> None:
        wait = logs["input_wait"]
        notify(
            f"Epoch {logs['epoch']}/{self._epochs}: loss {logs['loss']:.4f}, "
            f"penalty {logs['penalty']:.4f}, {self._score} {logs[self._score]:.4f}, "
            f"{logs['images_per_second']:.1f} images/s"
            + (f", {wait:.0%} of the time waiting for input" if wait >= _NOTABLE_WAIT else "")
        )


@dataclasses.dataclass
class _Span:
    """The steps of several syncs together."""

    steps: int = 0
    seconds: float = 0.0
    input_seconds: float = 0.0

    def add(self, latest: StepLogs) -> None:
        self.steps += len(latest.logs)
        self.seconds += latest.seconds
        self.input_seconds += latest.input_seconds

    @property
    def input_wait(self) -> float:
        return self.input_seconds / self.seconds


class SpeedNotices(Observer):
    """Says once how long a long run will take, and once that its steps wait for input."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._span = trainer, _Span()
        self._is_traced = self._is_warm = self._has_estimated = self._has_warned = False

    def after_sync(self, latest: StepLogs) -> None:
        if not self._is_traced:
            self._is_traced = True
            return
        span = self._span
        span.add(latest)
        if span.seconds < (_MEASURED_SECONDS if self._is_warm else _WARM_UP_SECONDS):
            return
        if self._is_warm:  # by now, the input's workers have started
            self._estimate(span)
            self._warn_of_waiting(span)
        self._is_warm, self._span = True, _Span()

    def _estimate(self, span: _Span) -> None:
        trainer = self._trainer
        seconds = (trainer.total_steps - trainer.progress.step) * span.seconds / span.steps
        if not self._has_estimated and seconds >= _LONG_RUN_SECONDS:
            notify(
                f"At {trainer.batch_size * span.steps / span.seconds:,.1f} images/s, the rest of "
                f"the run will take about {_duration(seconds)}, plus validation."
            )
        self._has_estimated = True

    def _warn_of_waiting(self, span: _Span) -> None:
        if not self._has_warned and span.input_wait >= _NOTABLE_WAIT:
            self._has_warned = True
            notify(
                f"Steps wait for input {span.input_wait:.0%} of the time. More CPU cores, a "
                "faster disk or smaller image files would speed the run up."
            )


def _duration(seconds: float) -> str:
    hours = seconds / 3600
    if hours >= 48:
        return f"{hours / 24:.1f} days"
    return f"{hours:.1f} hours" if hours >= 1.5 else f"{math.ceil(seconds / 60)} minutes"


class TensorBoardLog(Observer):
    """Writes each epoch's metrics, and within long epochs the latest step's, against the step."""

    def __init__(self, trainer: Trainer, folder: Path) -> None:
        self._trainer, self._span = trainer, _Span()
        self.writer = tf.summary.create_file_writer(str(folder))

    def after_sync(self, latest: StepLogs) -> None:
        span = self._span
        span.add(latest)
        if span.steps >= _STEPS_BETWEEN_SCALARS:
            speed = {"seconds": span.seconds / span.steps, "input_wait": span.input_wait}
            self._write({f"batch/{k}": value for k, value in (latest.logs[-1] | speed).items()})
            self._span = _Span()

    def after_epoch(self, logs: Logs) -> None:
        self._write(logs)
        self.writer.flush()

    def _write(self, logs: Logs) -> None:
        with self.writer.as_default(self._trainer.progress.step):
            for name, value in logs.items():
                tf.summary.scalar(name, value)


def plot_curves(history: list[Logs], score_name: str, path: Path) -> None:
    panels = {
        "Loss": ("loss", "val_cross_entropy"),
        score_name: (score_name, f"val_{score_name}"),
        "Orthogonality penalty": ("penalty",),
        "Learning rate": ("learning_rate",),
    }
    figure = Figure(figsize=(9, 6), layout="constrained")
    epochs = [logs["epoch"] for logs in history]
    for axes, (title, names) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        for name in filter(history[0].__contains__, names):
            label = "validation" if name.startswith("val_") else "training"
            axes.plot(epochs, [logs[name] for logs in history], marker=".", label=label)
        axes.set(title=title, xlabel="Epoch")
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        if len(names) > 1:
            axes.legend()
    save_figure(figure, path)
