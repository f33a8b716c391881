"""A trained classifier whose answers a run distils."""

import hashlib
from pathlib import Path

import keras
import tensorflow as tf

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import model_file
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.config.shipped import is_shipped, shipped_file
from keras_sharedbasis.config.weight_sources import Weights, is_saved_model
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.matching import is_labelled_like
from keras_sharedbasis.data.names import places_in
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.signature import run_model, signature_of
from keras_sharedbasis.graph.steps import is_graph
from keras_sharedbasis.inference.accuracy import measure_accuracy
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.training.precision import set_training_mode
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, some_of
from keras_sharedbasis.weights.saved import load_saved_model
from keras_sharedbasis.weights.torch_model import load_checkpoint_model

_NEAR_CHANCE = 1.25  # times the accuracy of guessing


class Teacher:
    """Gives a model's logits for the student's images, in the order of the data's classes.

    Args:
        model: A classifier, made in the scope of the run's strategy. Its weights never change,
            but it is set to `precision`.
        images: The training images, whose classes must be the model's.
        precision: The run's.
    """

    def __init__(self, model: keras.Model, images: ImageSet, precision: str = "float32") -> None:
        if not is_graph(model):
            raise UserError(f'The teacher "{model.name}" is not a functional classifier. Give one.')
        self._model, self._signature = model, signature_of(model)
        if self._signature.batch_size or self._signature.require_class_output().kind == "labels":
            raise UserError(
                f'The teacher "{model.name}" must take batches of any size, and give each image '
                "one class. Give a model that does."
            )
        white_level = self._signature.preprocessing.white_level
        if white_level and images.white_level and white_level != images.white_level:
            raise UserError(
                f'The teacher "{model.name}" was trained with a white level of '
                f"{white_level:g}. Give the same --white-level."
            )
        if not self._signature.pixels_known:
            notify(f'The teacher "{model.name}" does not show its range of pixels: using 0..255.')
        self._columns = self._columns_for(images)
        set_training_mode(model, precision, sync_bn=False)

    def __call__(self, images: tf.Tensor) -> tf.Tensor:
        """`images` are RGB in 0..255. They are resized if the model has another size."""
        signature = self._signature
        if None not in signature.shape and tuple(images.shape[1:3]) != signature.size:
            images = tf.image.resize(images, signature.size)
        logits = signature.class_logits(run_model(self._model, signature.prepare(images)))
        return tf.stop_gradient(tf.gather(logits, self._columns, axis=1))

    def report_accuracy(
        self, validation: LabelledExamples, strategy: tf.distribute.Strategy, batch_size: int
    ) -> None:
        """A wrong order of classes or range of pixels shows here, before a long run."""
        predictor = Predictor(lambda batch: self(batch["images"]), strategy, batch_size)
        metrics = measure_accuracy(predictor, validation)
        notify(f'The teacher "{self._model.name}" scores {metrics["top1"]:.2%} on validation.')
        if metrics["balanced_top1"] < _NEAR_CHANCE / len(self._columns):
            notify(
                "warning: The teacher is hardly better than chance. Check the order of its "
                "classes and the range of pixels that it takes."
            )

    def _columns_for(self, images: ImageSet) -> list[int]:
        """Which of the model's logits belongs to each of the data's classes."""
        name, classes = self._model.name, self._signature.classes
        in_order = list(range(len(classes)))
        if len(classes) == len(images.classes):
            if is_labelled_like(images, classes):
                return in_order
            places = [place for place in places_in(classes, images.classes) if place is not None]
            if sorted(places) == in_order:
                return places
            if not self._signature.class_names:
                notify(
                    f'The teacher "{name}" does not name its classes: assuming that they are '
                    f"{some_of(images.classes)}, in that order."
                )
                return in_order
        raise UserError(
            f'The teacher "{name}" has {len(classes)} classes ({some_of(classes)}), and the data '
            f"has {len(images.classes)} ({some_of(images.classes)}). Fine-tune it on this data "
            "first, with `train --weights`, and give that run as --teacher."
        )


def load_teacher(settings: TrainSettings) -> keras.Model:
    """The model that `--teacher` names."""
    source = _source(settings)
    if isinstance(source, str):
        return load_checkpoint_model(None, source)
    return load_saved_model(source)


def teacher_fingerprint(settings: TrainSettings) -> str:
    """It changes when the teacher's file does, as that of an unfinished run will."""
    source = _source(settings)
    if isinstance(source, str):
        return source
    with source.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _source(settings: TrainSettings) -> Weights:
    """A model's file, or its name on the hub."""
    teacher = settings.teacher
    assert teacher is not None
    if isinstance(teacher, str):
        return teacher
    if is_shipped(teacher):
        return shipped_file(settings.model and parse_name(settings.model).baseline)
    if teacher.is_file() and not is_saved_model(teacher):
        raise UserError(
            f'--teacher "{teacher}" is not a whole model. Give a run folder, a .keras or .h5 '
            "file, or hf://OWNER/NAME."
        )
    return model_file(Path(teacher))
