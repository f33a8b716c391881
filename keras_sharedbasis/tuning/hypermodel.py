"""The search space as a `keras_tuner.HyperModel`."""

import functools
import os
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import keras
import keras_tuner
import tensorflow as tf

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.search_settings import Bases, check_suits_a_model
from keras_sharedbasis.factorization.factorizer import Factorizer
from keras_sharedbasis.graph.profiling import Profile, profile
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_image_size
from keras_sharedbasis.graph.steps import Copier, Graph
from keras_sharedbasis.training.optimizer import MomentumSGD
from keras_sharedbasis.training.schedules import short_schedule
from keras_sharedbasis.tuning.family_space import FamilySpace
from keras_sharedbasis.tuning.model_space import ModelSpace
from keras_sharedbasis.tuning.private_api import compiled_functions
from keras_sharedbasis.tuning.space import Space, Values
from keras_sharedbasis.tuning.substitutes import Substitutes
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.weights.saved import load_saved_model

_FINE_TUNING_RATE = 1e-3
_SCHEDULERS = (keras.callbacks.LearningRateScheduler, keras.callbacks.ReduceLROnPlateau)


def declare(space: Space, hp: keras_tuner.HyperParameters) -> Values:
    """Register the space's hyperparameters, and return their current values."""
    return {name: hp.Choice(name, values) for name, values in space.choices.items()}


class _Unspecified(float):
    """A default that can be told from the same number given on purpose."""


class RankHyperModel(keras_tuner.HyperModel):
    """The ranks of a model of your own, or of one of our families, for any KerasTuner tuner.

    A model is searched through `factorize`, with a shared and a unique rank for each group of its
    layers, so every candidate starts from its weights. If it is compiled, so is each candidate,
    with a copy of its optimizer. Otherwise a classifier gets Adam and the metric `"accuracy"`.

    A family is searched from scratch, for its shared rank, unique rank and number of bases, or
    for its variant and λ if it has no ranks. It gets `MomentumSGD` and the metric `"accuracy"`.

    With our optimizers, `fit` follows the short schedule. An optimizer of your own, or a callback
    that schedules the learning rate, is left as it is. Each trial also reports `parameters` and
    `macs`, which may be objectives.

    A candidate that is over budget, or has been trained, is never built. The nearest untried
    network that fits takes its place, and the trial records the ranks that it trained. The search
    ends when none is left.

    Args:
        model: A `keras.Model`, its file or run folder, or a family such as `"cifar_resnet20"`.
        classes: The number of classes. A model has its own.
        image_size: The side of the input, if not the model's own.
        max_parameters: The budget in parameters.
        max_macs: The budget in multiply-accumulates for one image.
        shared_ranks: The shared ranks to try in the narrowest stage or group. They grow with the
            width. For a model, a float is a fraction of each group's width.
        unique_ranks: Likewise, the unique ranks.
        bases: For a family, `"single"`, `"double"` or `"both"`.
        per_stage: For a family, choose each stage's ranks separately.
        tune_ortho_weight: Search λ too.
        learning_rate: The peak of the schedule. For a model the default is 0.001, or if it is
            compiled, what its optimizer has.
        calibration_images: For a trained model, a few hundred typical inputs, as in `factorize`.
            They are measured once for the whole search.

    Raises:
        UserError: If the family or a rank does not exist, the model has no repeated layers, or no
            candidate is within the budget.

    Example:

    >>> hypermodel = RankHyperModel("cifar_resnet20", max_parameters=150_000)
    >>> hypermodel.build(keras_tuner.HyperParameters()).name
    'cifar_resnet20_s2u0'
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | keras.Model,
        classes: int | None = None,
        image_size: int | None = None,
        *,
        max_parameters: int | None = None,
        max_macs: int | None = None,
        shared_ranks: Sequence[Any] | None = None,
        unique_ranks: Sequence[Any] | None = None,
        bases: Bases = "both",
        per_stage: bool = False,
        tune_ortho_weight: bool = False,
        learning_rate: float = _Unspecified(0.1),
        calibration_images: Any = None,
    ) -> None:
        for name, limit in {"max_parameters": max_parameters, "max_macs": max_macs}.items():
            if limit is not None:
                check_integer(name, limit, 1)
        self._parent = _as_model(model)
        self._learning_rate, self._input_shape = learning_rate, None
        self._own_optimizers = weakref.WeakSet[keras.Optimizer]()
        self._substitutes = Substitutes()
        self._space: Space
        limits = (max_parameters, max_macs, shared_ranks, unique_ranks)
        if self._parent is None:
            if calibration_images is not None:
                raise UserError("calibration_images are for a trained model, and not for a family.")
            options = (*limits, bases, per_stage, tune_ortho_weight)
            self._space = FamilySpace(str(model), classes, image_size, *options)
        else:
            check_suits_a_model(bases)
            _check_classes(self._parent, classes)
            sized = with_image_size(self._parent, image_size) if image_size else self._parent
            factorizer = Factorizer(sized, calibration_images)
            self._input_shape = factorizer.shapes[0] if len(factorizer.shapes) == 1 else None
            self._space = ModelSpace(factorizer, *limits, tune_ortho_weight)
        super().__init__(name=self._space.baseline)

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        declare(self._space, hp)
        hp.values.update(self._substitutes.ranks_for(hp, self._space))
        build = functools.partial(self._space.build, hp.values, hp.values.get("ortho_weight", 10.0))
        if self._parent is None:
            model = build()
            decay = parse_name(model.name).family.protocol.weight_decay
            self._compile(model, MomentumSGD(float(self._learning_rate), weight_decay=decay))
            return model
        model = _built_outside_any_strategy(build)
        is_default = isinstance(self._learning_rate, _Unspecified)
        if self._parent.compiled:
            _compile_like(model, self._parent)
            if not is_default:
                model.optimizer.learning_rate = self._learning_rate
                self._own_optimizers.add(model.optimizer)
        else:
            peak = _FINE_TUNING_RATE if is_default else self._learning_rate
            self._compile(model, keras.optimizers.Adam(peak))
        return model

    def _compile(self, model: keras.Model, optimizer: keras.Optimizer) -> None:
        """Only a classifier's loss can be known. The tuner or a subclass gives any other."""
        model.compile(optimizer, **_classifier_options(model))
        self._own_optimizers.add(model.optimizer)

    def fit(
        self, hp: keras_tuner.HyperParameters, model: keras.Model, *args: Any, **kwargs: Any
    ) -> keras.callbacks.History:
        size_logger = _SizeLogger(profile(model, self._input_shape))
        callbacks = [size_logger, *(kwargs.pop("callbacks", None) or ())]
        has_scheduler = any(isinstance(callback, _SCHEDULERS) for callback in callbacks)
        if model.optimizer in self._own_optimizers and not has_scheduler:
            peak = keras.ops.convert_to_numpy(model.optimizer.learning_rate)  # it may be mirrored
            callbacks.append(_ShortSchedule(float(peak)))
        return model.fit(*args, callbacks=callbacks, **kwargs)


def _as_model(given: Any) -> keras.Model | None:
    """None for the name of a family."""
    if isinstance(given, keras.Model):
        return given
    if not isinstance(given, str | os.PathLike):
        raise UserError(f"Expected a Keras model, a file or a family, not {type(given).__name__}.")
    path = Path(given).expanduser()
    is_file = not isinstance(given, str) or path.suffix or RunFolder(path).model.exists()
    return load_saved_model(path, "RankHyperModel(model)") if is_file else None


def _built_outside_any_strategy(build: Callable[[], keras.Model]) -> keras.Model:
    """Fitting factors is many times slower on mirrored variables, so only the result is copied."""
    if not tf.distribute.has_strategy():
        return build()
    with ThreadPoolExecutor(1) as outside:  # a strategy's scope belongs to one thread
        graph = Graph(outside.submit(build).result())
    return graph.rebuild(Copier(graph, float32=False), graph.name)


def _check_classes(model: keras.Model, classes: int | None) -> None:
    if classes is not None and classes != (own := len(signature_of(model).classes)):
        raise UserError(
            f'Model "{model.name}" has {own} classes, not {classes}. Give it a new head first.'
        )


def _classifier_options(model: keras.Model) -> dict[str, Any]:
    outputs = signature_of(model).outputs if len(model.inputs) == 1 else ()
    if len(outputs) != 1 or outputs[0].predicts != "class":
        return {}
    (output,) = outputs
    if output.kind == "classes":
        # A log-softmax serves as logits.
        loss = keras.losses.SparseCategoricalCrossentropy(output.activation != "softmax")
        return {"loss": loss, "metrics": ["accuracy"]}
    if output.activation == "sigmoid":
        return {"loss": keras.losses.BinaryCrossentropy(), "metrics": ["accuracy"]}
    return {}


def _compile_like(model: keras.Model, parent: keras.Model) -> None:
    """With new objects, since an optimizer and a metric hold the state of one model."""
    used = [*compiled_functions(parent), parent.optimizer]
    kinds = [each if hasattr(each, "__name__") else type(each) for each in used]
    custom = {kind.__name__: kind for kind in kinds if not kind.__module__.startswith("keras.")}
    config = parent.get_compile_config()
    model.compile(**keras.saving.deserialize_keras_object(config, custom, safe_mode=False))


class _SizeLogger(keras.callbacks.Callback):
    """Comes first, since the tuner's own callback reads its objectives from the logs."""

    def __init__(self, counts: Profile) -> None:
        super().__init__()
        self._counts = counts

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs.update(parameters=self._counts.total_parameters, macs=self._counts.macs)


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
