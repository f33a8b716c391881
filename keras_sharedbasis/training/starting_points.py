"""What a classifier's training starts from: nothing, a checkpoint, or a whole saved model."""

import keras

from keras_sharedbasis.config.metadata import Metadata
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.task import load_starting_model
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.weights.torch_model import Checkpoint
from keras_sharedbasis.weights.transfer import adapt, check_trainable


class FromScratch:
    """A new network. The subclasses also say what theirs was trained on."""

    size: tuple[int | None, int | None] = (None, None)
    classes: int | None = None
    metadata = Metadata()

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
        self.classes = len(signature.classes)
        self.metadata = Metadata(
            signature.class_names,
            signature.pixels if signature.pixels_known else None,
            preprocessing=signature.preprocessing,
        )

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        model = adapt(self._model, settings.image_size, None if keeps_head else classes)
        return with_metadata(model, pixels=self.metadata.pixels)


def starting_point(settings: TrainSettings) -> FromScratch:
    if settings.weights is None:
        return FromScratch()
    if (model := load_starting_model(settings)) is not None:
        return FromSavedModel(model, settings)
    return FromCheckpoint(Checkpoint(settings.model, settings.weights))
