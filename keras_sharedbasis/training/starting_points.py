"""What a classifier's training starts from: nothing, a checkpoint, or a whole saved model."""

from pathlib import Path

import keras

from keras_sharedbasis.config.metadata import Metadata
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.label_file import names_beside
from keras_sharedbasis.graph.signature import Signature, signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.task import load_starting_model
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.weights.torch_model import Checkpoint
from keras_sharedbasis.weights.transfer import (
    adapt,
    add_head,
    check_trainable,
    has_dense_head,
    is_backbone,
)


class FromScratch:
    """A new network. The subclasses also say what theirs was trained on."""

    size: tuple[int | None, int | None] = (None, None)
    classes: int | None = None
    metadata = Metadata()
    signature: Signature | None = None  # of a saved model
    has_dense_head = True

    def undo_head_detection(self) -> None:
        """Read the weights as earlier releases did, so that their runs' checkpoints fit."""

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

    def undo_head_detection(self) -> None:
        assert self.signature
        self._is_backbone, self.classes = False, len(self.signature.classes)
        self.metadata = self.metadata.replace(class_names=self.signature.class_names)

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        if self._is_backbone:
            model = add_head(self._model, settings.image_size, classes)
        else:
            model = adapt(self._model, settings.image_size, None if keeps_head else classes)
        return with_metadata(model, pixels=self.metadata.pixels, predicts=None)


def starting_point(settings: TrainSettings) -> FromScratch:
    if settings.weights is None:
        return FromScratch()
    if (model := load_starting_model(settings)) is not None:
        return FromSavedModel(model, settings)
    return FromCheckpoint(Checkpoint(settings.model, settings.weights))
