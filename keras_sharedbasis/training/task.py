"""What the trainer needs to know about a kind of problem."""

import abc
from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.data.batches import Examples
from keras_sharedbasis.settings import TrainSettings
from keras_sharedbasis.training.inference import Batch, Predictor


class Task(abc.ABC):
    settings: TrainSettings  # with every default filled in
    splits: Mapping[str, Examples]  # "train", "val" and perhaps "test"
    classes: tuple[str, ...]
    score_name: str  # the metric that picks the best epoch; higher is better
    fingerprint: str  # changes when the data does

    @abc.abstractmethod
    def build_model(self) -> keras.Model: ...

    @abc.abstractmethod
    def schedule(self, steps: int) -> keras.optimizers.schedules.LearningRateSchedule: ...

    @abc.abstractmethod
    def loss(self, model: keras.Model, batch: Batch) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        """The mean loss of a training batch without the penalty, and the figures to log."""

    @abc.abstractmethod
    def forward(self, model: keras.Model, batch: Batch) -> Any:
        """The model's outputs at inference."""

    @abc.abstractmethod
    def measure(self, predictor: Predictor, examples: Any) -> dict[str, float]:
        """The metrics of one split, `score_name` among them."""
