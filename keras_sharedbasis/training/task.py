"""What the trainer needs to know about a kind of problem."""

import abc
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import keras
import tensorflow as tf

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.settings import DEFAULT_MODEL, TrainSettings
from keras_sharedbasis.config.weight_sources import resolve_weights
from keras_sharedbasis.data.format1 import is_format1
from keras_sharedbasis.data.pipeline.examples import Examples
from keras_sharedbasis.graph.steps import is_graph
from keras_sharedbasis.inference.predictor import Batch, Predictor
from keras_sharedbasis.training.optimizer import ConvMuon, MomentumSGD
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.hub import read_config
from keras_sharedbasis.weights.saved import load_saved_model

_Settings = TypeVar("_Settings", bound=TrainSettings)

_OPTIMIZERS = {"sgd": MomentumSGD, "adamw": keras.optimizers.AdamW, "muon": ConvMuon}


class Task(abc.ABC):
    settings: TrainSettings  # with every default filled in
    splits: Mapping[str, Examples]  # "train", "val" and perhaps "test"
    classes: tuple[str, ...]
    score_name: str  # the metric that picks the best epoch; higher is better
    evaluates_singly = False  # for images of many sizes, whose answers padding would move
    clip_norm: float | None = None  # of all the gradients together
    fingerprint: str  # changes when the data does

    @abc.abstractmethod
    def build_model(self) -> keras.Model: ...

    @abc.abstractmethod
    def schedule(self, steps: int) -> keras.optimizers.schedules.LearningRateSchedule: ...

    def optimizer(
        self, schedule: keras.optimizers.schedules.LearningRateSchedule
    ) -> keras.Optimizer:
        """The update rule, without clipping or loss scaling, which are the trainer's."""
        assert self.settings.optimizer
        return _OPTIMIZERS[self.settings.optimizer](schedule, **self.optimizer_options())

    def optimizer_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"weight_decay": self.settings.weight_decay or 0}
        if self.settings.ema_momentum:
            options |= {"use_ema": True, "ema_momentum": self.settings.ema_momentum}
        return options

    @property
    def variables(self) -> list[keras.Variable]:
        """Any state of its own that a checkpoint must hold, once the model is built."""
        return []

    def warm_start(self, model: keras.Model, strategy: tf.distribute.Strategy) -> None:  # noqa: B027
        """Improve on the new model's weights before the first step, alike on every worker."""

    def augment(self, batch: Batch) -> Batch:
        """What `loss` gets of a training batch. It runs on the device, but outside XLA."""
        return batch

    @abc.abstractmethod
    def loss(self, model: keras.Model, batch: Batch) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        """The mean loss of a training batch without the penalty, and the metrics to log."""

    @abc.abstractmethod
    def forward(self, model: keras.Model, batch: Batch) -> Any:
        """The model's outputs at inference."""

    @abc.abstractmethod
    def measure(self, predictor: Predictor, examples: Any) -> dict[str, float]:
        """The metrics of one split, `score_name` among them."""


def load_starting_model(settings: TrainSettings) -> keras.Model | None:
    """The whole model that `--weights` names, if it names one."""
    if settings.weights is None or not settings.starts_from_saved_model:
        return None
    model = load_saved_model(Path(resolve_weights(settings.weights, settings.model)))
    if not is_graph(model):
        raise UserError(f'"{settings.weights}" is not a functional classifier. Give one that is.')
    if settings.model not in (None, model.name):
        raise UserError(
            f'"{settings.weights}" holds the model "{model.name}", not "{settings.model}". '
            "Use `sharedbasis train --weights` without --model."
        )
    return model


def with_model_name(settings: _Settings) -> _Settings:
    """Name the network to build, unless `--weights` is a whole model."""
    if settings.starts_from_saved_model:
        return settings
    if isinstance(settings.weights, str):
        baseline = settings.model and parse_name(settings.model).baseline
        name, _ = read_config(settings.weights, baseline)
        return settings.with_defaults(model=name)
    return settings.with_defaults(model=DEFAULT_MODEL)


def as_first_started(settings: TrainSettings, stored: dict[str, Any] | None) -> TrainSettings:
    """A run of format 1 goes on with its optimizer, though the default may now be another."""
    if stored is None or not is_format1(stored):
        return settings
    return settings.with_defaults(optimizer=stored["optimizer"])
