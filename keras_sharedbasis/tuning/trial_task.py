"""Training one candidate, and noting which validation images it gets right."""

import gc
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.image_set import Splits
from keras_sharedbasis.data.pipeline.examples import Examples
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.steps import float32_copy
from keras_sharedbasis.inference.accuracy import measure_accuracy
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.kernels.tensorflow.private_api import releasing_graphs
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.precision import portable
from keras_sharedbasis.training.teacher import Teacher
from keras_sharedbasis.training.trainer import Trainer
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import RunStopped
from keras_sharedbasis.weights.saved import save_model


class TrialTask(Classification):
    """`teacher` is distilled from, unless the settings name another.

    Attributes:
        hits: For each validation so far, an array with 1 for each image that was right, 0 for
            each that was wrong, and NaN for each that was unreadable.
    """

    def __init__(
        self,
        settings: TrainSettings,
        replicas: int,
        splits: Splits,
        model: keras.Model | None = None,
        teacher: keras.Model | None = None,
    ) -> None:
        super().__init__(settings, replicas, splits=splits, model=model)
        self._teacher_model = teacher
        self.hits: list[np.ndarray] = []

    def build_teacher(self) -> Teacher | None:
        if self._teacher_model is None or self.settings.teacher is not None:
            return super().build_teacher()
        images = self.splits["train"].images
        return Teacher(float32_copy(self._teacher_model), images, self.settings.precision)

    def warm_start(self, model: keras.Model, strategy: tf.distribute.Strategy) -> None:
        if self._teacher_model is None:  # or else the parent has had it, for all its candidates
            super().warm_start(model, strategy)

    def measure(self, predictor: Predictor, examples: LabelledExamples) -> dict[str, float]:
        self.hits.append(hits := np.full(len(examples), np.nan, "float32"))

        def noting_hits(_: Examples) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for indices, logits in predictor(examples):
                hits[indices] = logits.argmax(1) == examples.images.labels[indices]
                yield indices, logits

        return measure_accuracy(noting_hits, examples)


def train_trial(
    task: TrialTask, devices: Devices, path: Path | None, may_keep_start: bool = False
) -> np.ndarray:
    """The hits of the best epoch, whose model is saved to `path`.

    With `may_keep_start`, that is the untrained model if it scores higher, or training diverges.
    """
    trainer = Trainer(task, devices)
    model = trainer.model
    try:
        with releasing_graphs():
            hits = _best_with_start(trainer, task) if may_keep_start else _best(trainer, task)
        if path is not None:
            with portable(model):
                save_model(model, path)
        return hits
    finally:
        del trainer
        keras.backend.clear_session()
        gc.collect()


def _best(trainer: Trainer, task: TrialTask) -> np.ndarray:
    trainer.run()
    return task.hits[trainer.progress.best_epoch - 1]


def _best_with_start(trainer: Trainer, task: TrialTask) -> np.ndarray:
    trainer.evaluate("val")
    first_hits, first_weights = task.hits.pop(), trainer.model.get_weights()
    try:
        if np.nanmean(hits := _best(trainer, task)) >= np.nanmean(first_hits):
            return hits
    except RunStopped:
        notify("warning: A trial diverged, and keeps its start. Give a lower --learning-rate.")
    trainer.model.set_weights(first_weights)
    return first_hits
