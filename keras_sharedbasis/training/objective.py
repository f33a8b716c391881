"""What a classifier's training minimises: cross-entropy, and the options that change it."""

from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.class_weights import BALANCED, parse_class_weights
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.names import places_in
from keras_sharedbasis.inference.accuracy import image_metrics
from keras_sharedbasis.inference.predictor import Batch
from keras_sharedbasis.training.teacher import Teacher
from keras_sharedbasis.utils.errors import UserError, some_of


class Objective:
    """Cross-entropy with label smoothing, mixup, class weights and a teacher, as they are set.

    Make it in the scope of the run's strategy. `teacher` may be set until the first step.
    """

    def __init__(
        self, settings: TrainSettings, images: ImageSet, teacher: Teacher | None = None
    ) -> None:
        self.teacher = teacher
        self._settings, self._classes = settings, len(images.classes)
        self._class_weights = class_weights(settings.class_weights, images)
        self._mixup = None
        if settings.mixup:
            self._mixup = keras.layers.MixUp(settings.mixup, seed=settings.seed, dtype="float32")

    @property
    def variables(self) -> list[keras.Variable]:
        """The random state, which a checkpoint must hold."""
        return [] if self._mixup is None else self._mixup.variables

    def mix(self, batch: Batch) -> Batch:
        """The batch after mixup, with the blended labels as its `"targets"`."""
        if self._mixup is None:
            return batch
        targets = tf.one_hot(batch["labels"], self._classes)
        mixed = self._mixup({"images": batch["images"], "labels": targets}, training=True)
        labels = tf.argmax(mixed["labels"], 1, tf.int32)  # the metrics go by the larger part
        return {"images": mixed["images"], "labels": labels, "targets": mixed["labels"]}

    def __call__(
        self, student: Callable[[tf.Tensor], tf.Tensor], batch: Batch
    ) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        """The mean loss and the metrics of a batch from `mix`. `student` gives images' logits."""
        images, labels = batch["images"], batch["labels"]
        logits = student(images)
        logs = {k: tf.reduce_mean(v) for k, v in image_metrics(logits, labels).items()}
        settings = self._settings
        if not (
            settings.label_smoothing or settings.mixup or settings.class_weights or self.teacher
        ):
            return logs["cross_entropy"], logs

        targets = batch["targets"] if settings.mixup else tf.one_hot(labels, self._classes)
        # The gradient of cross-entropy is right only for targets that add up to 1.
        weighted = targets * self._class_weights
        image_weights = tf.reduce_sum(weighted, 1)
        losses = keras.losses.categorical_crossentropy(
            weighted / image_weights[:, None],
            logits,
            from_logits=True,
            label_smoothing=settings.label_smoothing,
        )
        if self.teacher is not None:
            divergences = _divergences(self.teacher(images), logits, settings.teacher_temperature)
            losses += settings.teacher_weight * (divergences - losses)
            logs["distillation_loss"] = tf.reduce_mean(divergences)
        return tf.reduce_mean(image_weights * losses), logs


def _divergences(teacher: tf.Tensor, student: tf.Tensor, temperature: float) -> tf.Tensor:
    """Each image's KL divergence, times the T² that keeps its gradient's size (Hinton et al.).

    Keras's own clips the probabilities, so a student that is very wrong would get no gradient.
    """
    expected = tf.nn.log_softmax(teacher / temperature)
    given = tf.nn.log_softmax(student / temperature)
    return temperature**2 * tf.reduce_sum(tf.exp(expected) * (expected - given), 1)


def class_weights(text: str | None, images: ImageSet) -> np.ndarray:
    """The weight of each of the images' classes, from the text of `--class-weights`."""
    weights = np.ones(len(images.classes), "float32")
    if text == BALANCED:
        counts = np.bincount(images.labels, minlength=len(weights))
        present = counts > 0
        weights[present] = counts[present].mean() / counts[present]
    elif text is not None:
        by_name = parse_class_weights(text)
        for name, place in zip(by_name, places_in(images.classes, list(by_name)), strict=True):
            if place is None:
                raise UserError(
                    f'--class-weights names "{name}", which is not a class of the data. Choose '
                    f"among {some_of(images.classes)}."
                )
            weights[place] = by_name[name]
    return weights
