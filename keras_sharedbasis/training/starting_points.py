"""What a classifier's training starts from: nothing, a checkpoint, a saved model or a baseline."""

import dataclasses
from pathlib import Path

import keras

from keras_sharedbasis.config.metadata import Metadata
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.label_file import names_beside
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.signature import Signature, signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.baseline_fitting import fit_to_baseline
from keras_sharedbasis.training.task import load_starting_model
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.weights.from_baseline.copying import check_same_layers
from keras_sharedbasis.weights.from_baseline.detecting import holds_baseline
from keras_sharedbasis.weights.from_baseline.start import check_can_start
from keras_sharedbasis.weights.torch_model import Checkpoint
from keras_sharedbasis.weights.transfer import (
    adapt,
    add_head,
    check_trainable,
    has_dense_head,
    is_backbone,
    limit_norm_momentum,
)


class FromScratch:
    """A new network. The subclasses also say what theirs was trained on."""

    size: tuple[int | None, int | None] = (None, None)
    classes: int | None = None
    metadata = Metadata()
    signature: Signature | None = None  # of a saved model
    has_dense_head = True

    def keep_earlier_behaviour(self) -> None:
        """Read the weights as earlier releases did, so that their runs go on as they began."""

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        assert settings.model
        return build_network(
            settings.model,
            classes,
            (settings.image_size, settings.image_size, 3),
            ortho_weight=settings.ortho_weight,
            quick_start=settings.schedule in ("short", "fast"),
        )


class FromCheckpoint(FromScratch):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self.classes, self.metadata = checkpoint.classes, checkpoint.metadata

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        model = super().build(settings, classes, keeps_head)
        self._checkpoint.fill(model, keeps_head)
        return model


class FromSavedModel(FromScratch):
    def __init__(self, model: keras.Model, settings: TrainSettings) -> None:
        self._model, signature = model, signature_of(model, settings.pixels)
        check_trainable(signature)
        if signature.pixels_notice:
            notify(signature.pixels_notice)
        if None not in signature.shape:
            self.size = signature.size
        self.signature, self._is_backbone = signature, is_backbone(model, signature)
        self._keeps_momentum = False
        names = signature.class_names
        if signature.class_output and not self._is_backbone:
            self.classes, self.has_dense_head = len(signature.classes), has_dense_head(model)
            names = names or names_beside(
                Path(settings.weights or ""), signature.class_output.units
            )
        self.metadata = Metadata(
            names,
            signature.pixels if signature.pixels_known else None,
            preprocessing=signature.preprocessing,
        )

    def keep_earlier_behaviour(self) -> None:
        assert self.signature
        self._keeps_momentum = True
        self._is_backbone, self.classes = False, len(self.signature.classes)
        self.metadata = self.metadata.replace(class_names=self.signature.class_names)

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        if self._is_backbone:
            model = add_head(self._model, settings.image_size, classes)
        else:
            model = adapt(self._model, settings.image_size, None if keeps_head else classes)
        if not self._keeps_momentum:
            limit_norm_momentum(model)
        return with_metadata(model, pixels=self.metadata.pixels, predicts=None)


class FromBaseline(FromScratch):
    """A shared preset, which has random weights until `fit`. A resumed run does not call that."""

    def __init__(self, settings: TrainSettings) -> None:
        assert settings.model
        check_can_start(settings.model)
        self._settings = dataclasses.replace(settings, model=parse_name(settings.model).baseline)
        self._start = start = starting_point(self._settings)
        self.size, self.classes, self.metadata = start.size, start.classes, start.metadata
        # Weights that do not fit are refused here, before a run folder is made.
        baseline = self._baseline(None)
        self._own_shape = baseline.input_shape[1:]
        if settings.starts_from_saved_model:
            body = build_network(baseline.name, None, self._own_shape, include_top=False)
            check_same_layers(baseline, body.layers)

    def _baseline(self, image_size: int | None) -> keras.Model:
        """With the head that it was trained with, if it has one."""
        settings = dataclasses.replace(self._settings, image_size=image_size)
        classes = self.classes or parse_name(settings.model or "").family.classes
        return self._start.build(settings, classes, keeps_head=self.classes is not None)

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        assert settings.model
        self._keeps_head, self._image_size = keeps_head, settings.image_size
        shape = self._own_shape
        if settings.image_size:
            shape = (settings.image_size, settings.image_size, shape[-1])
        model = build_network(settings.model, classes, shape, ortho_weight=settings.ortho_weight)
        return with_metadata(model, pixels=self.metadata.pixels)

    def fit(self, model: keras.Model, examples: LabelledExamples) -> None:
        """Fit the weights of what `build` gave."""
        baseline = self._baseline(self._image_size)
        notify(
            f"The weights are those of {baseline.name}, so the start is approximate. "
            f"Fitting {model.name} to it on the training images."
        )
        # The run's own model may be spread over devices, and compute in 16 bits.
        shape, ortho_weight = model.input_shape[1:], self._settings.ortho_weight
        fitted = build_network(model.name, model.output_shape[-1], shape, True, ortho_weight)
        fitted.set_weights(model.get_weights())
        fit_to_baseline(fitted, baseline, self._keeps_head, examples, self._settings.seed)
        model.set_weights(fitted.get_weights())


def starts_from_baseline(settings: TrainSettings) -> bool:
    """Whether `--model` is shared, and `--weights` are those of its unshared baseline."""
    if settings.model is None or settings.weights is None:
        return False
    return holds_baseline(settings.weights, settings.model)


def starting_point(settings: TrainSettings) -> FromScratch:
    if settings.weights is None:
        return FromScratch()
    if starts_from_baseline(settings):
        return FromBaseline(settings)
    if (model := load_starting_model(settings)) is not None:
        return FromSavedModel(model, settings)
    return FromCheckpoint(Checkpoint(settings.model, settings.weights))
