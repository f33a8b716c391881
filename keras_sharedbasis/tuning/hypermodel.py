"""The search space as a `keras_tuner.HyperModel`."""

import weakref
from collections.abc import Sequence
from typing import Any

import keras
import keras_tuner

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.search_settings import Bases
from keras_sharedbasis.graph.profiling import profile
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.optimizer import MomentumSGD
from keras_sharedbasis.training.schedules import short_schedule
from keras_sharedbasis.tuning.space import RankSpace, Values
from keras_sharedbasis.utils.console import notify

_SCHEDULERS = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)


def declare(space: RankSpace, hp: keras_tuner.HyperParameters) -> Values:
    """Register the space's hyperparameters, and return their current values."""
    return {name: hp.Choice(name, values) for name, values in space.choices.items()}


class RankHyperModel(keras_tuner.HyperModel):
    """A family's shared rank, unique rank and number of bases, for any KerasTuner tuner.

    Bottleneck and MobileNet families have their variant and λ searched instead. Models are
    compiled with `MomentumSGD` and the metric `"accuracy"`, and `fit` follows the short schedule.
    An optimizer of your own, or a callback that schedules the learning rate, is left as it is.
    Each trial also reports `parameters` and `macs`, which may be objectives.

    A candidate over budget is never built. The nearest network that fits and has not been tried
    takes its place, and the trial records the ranks that it trained.

    Args:
        model: The family, such as `"cifar_resnet20"`.
        classes: The number of classes.
        image_size: The side of the input.
        max_parameters: The budget in parameters.
        max_macs: The budget in multiply-accumulates for one image.
        shared_ranks: The first stage's shared ranks to try.
        unique_ranks: The first stage's unique ranks to try.
        bases: `"single"`, `"double"` or `"both"`.
        per_stage: Choose each stage's ranks separately.
        tune_ortho_weight: Search λ too.
        learning_rate: The peak of the schedule.

    Raises:
        UserError: If the family or a rank does not exist, or no candidate is within the budget.

    Example:

    >>> hypermodel = RankHyperModel("cifar_resnet20", max_parameters=150_000)
    >>> hypermodel.build(keras_tuner.HyperParameters()).name
    'cifar_resnet20_s2u0'
    """

    def __init__(
        self,
        model: str,
        classes: int | None = None,
        image_size: int | None = None,
        *,
        max_parameters: int | None = None,
        max_macs: int | None = None,
        shared_ranks: Sequence[int] | None = None,
        unique_ranks: Sequence[int] | None = None,
        bases: Bases = "both",
        per_stage: bool = False,
        tune_ortho_weight: bool = False,
        learning_rate: float = 0.1,
    ) -> None:
        super().__init__(name=model)
        self._space = RankSpace(
            model,
            classes,
            image_size,
            max_parameters,
            max_macs,
            shared_ranks,
            unique_ranks,
            bases,
            per_stage,
            tune_ortho_weight,
        )
        self._learning_rate = learning_rate
        self._tried: list[Values] = []
        self._own_optimizers = weakref.WeakSet[keras.Optimizer]()

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        space = self._space
        # A tuner also builds once with no ranks given, to learn the space.
        is_trial = all(name in hp.values for name in space.choices)
        if not space.fits(values := declare(space, hp)):
            hp.values.update(self._substitute_for(values, hp))
        if is_trial:
            self._tried.append(_without_hyperband_entries(hp.values))
        model = build_network(
            space.name(hp.values),
            space.classes,
            (space.image_size, space.image_size, 3) if space.image_size else None,
            ortho_weight=hp.values.get("ortho_weight", 10.0),
            quick_start=True,
        )
        decay = parse_name(model.name).family.protocol.weight_decay
        model.compile(
            MomentumSGD(self._learning_rate, weight_decay=decay),
            keras.losses.SparseCategoricalCrossentropy(from_logits=True),
            metrics=["accuracy"],
        )
        self._own_optimizers.add(model.optimizer)
        return model

    def _substitute_for(self, values: Values, hp: keras_tuner.HyperParameters) -> Values:
        for candidate in self._space.nearest_within_budget(values):
            if _without_hyperband_entries({**hp.values, **candidate}) not in self._tried:
                return candidate
        # A hypermodel cannot end a search, and failed trials would end it with an exception.
        notify("warning: Every network within the budget has been tried. Lower max_trials.")
        return self._space.within_budget(values)

    def fit(
        self, hp: keras_tuner.HyperParameters, model: keras.Model, *args: Any, **kwargs: Any
    ) -> keras.callbacks.History:
        callbacks = [_SizeLogger(model), *(kwargs.pop("callbacks", None) or ())]
        has_scheduler = any(isinstance(callback, _SCHEDULERS) for callback in callbacks)
        if model.optimizer in self._own_optimizers and not has_scheduler:
            peak = keras.ops.convert_to_numpy(model.optimizer.learning_rate)  # it may be mirrored
            callbacks.append(_ShortSchedule(float(peak)))
        return model.fit(*args, callbacks=callbacks, **kwargs)


def _without_hyperband_entries(values: Values) -> Values:
    return {name: value for name, value in values.items() if not name.startswith("tuner/")}


class _SizeLogger(keras.callbacks.Callback):
    """Comes first, since the tuner's own callback reads its objectives from the logs."""

    def __init__(self, model: keras.Model) -> None:
        super().__init__()
        self._profile = profile(model)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs.update(parameters=self._profile.parameters, macs=self._profile.macs)


class _ShortSchedule(keras.callbacks.Callback):
    """The schedule needs the number of steps, which only `fit` knows."""

    def __init__(self, peak: float) -> None:
        super().__init__()
        self._peak = peak

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        # With data of unknown length, there is one learning rate for each epoch.
        self._steps = self.params["steps"] or 1
        self._schedule = short_schedule(self._peak, self._steps * self.params["epochs"])
        self._first = epoch * self._steps

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        self.model.optimizer.learning_rate = self._schedule(
            self._first + min(batch, self._steps - 1)
        )
