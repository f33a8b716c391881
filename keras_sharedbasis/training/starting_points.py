"""What a classifier's training starts from: nothing, a checkpoint, or a whole saved model."""

from collections.abc import Sequence

import keras

from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.task import load_starting_model
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.weights.torch_model import Checkpoint
from keras_sharedbasis.weights.transfer import adapt, check_trainable


class FromScratch:
    """A new network. The subclasses also say how theirs was trained."""

    size: tuple[int | None, int | None] = (None, None)
    classes: int | None = None
    class_names: Sequence[str] | None = None
    crop_fraction = 1.0
    interpolation = "bilinear"

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        assert settings.model
        return build_network(
            settings.model,
            classes,
            (settings.image_size, settings.image_size, 3),
            ortho_weight=settings.ortho_weight,
            quick_start=settings.schedule == "short",
        )


class FromCheckpoint(FromScratch):
    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self.classes, self.class_names = checkpoint.classes, checkpoint.class_names
        if card := checkpoint.card:
            self.crop_fraction, self.interpolation = card.crop_fraction, card.interpolation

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
        self._pixels = signature.pixels if signature.pixels_known else None
        self.classes, self.class_names = len(signature.classes), signature.class_names
        self.crop_fraction, self.interpolation = signature.crop_fraction, signature.interpolation

    def build(self, settings: TrainSettings, classes: int, keeps_head: bool) -> keras.Model:
        model = adapt(self._model, settings.image_size, None if keeps_head else classes)
        return with_metadata(model, pixels=self._pixels)


def starting_point(settings: TrainSettings) -> FromScratch:
    if settings.weights is None:
        return FromScratch()
    if (model := load_starting_model(settings)) is not None:
        return FromSavedModel(model, settings)
    return FromCheckpoint(Checkpoint(settings.model, settings.weights))
