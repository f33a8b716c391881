"""Detection, as a task for the trainer."""

import hashlib
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.config.protocols import COCO
from keras_sharedbasis.config.settings import TrainSettings, adamw_learning_rate, with_batch_size
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import detection_splits
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.inference.coco_metrics import measure_precision
from keras_sharedbasis.inference.predictor import Batch, Predictor
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.models.detectors.builder import create_detector
from keras_sharedbasis.models.detectors.detector import detector_inputs
from keras_sharedbasis.training.schedules import WarmUp, named_schedule
from keras_sharedbasis.training.starting_points import starts_from_baseline
from keras_sharedbasis.training.task import Task, load_starting_model
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.loading import load_torch_weights

_BATCH_SIZE, _LEARNING_RATE, _WARM_UP_STEPS = 8, 0.01, 500


class DetectionTask(Task):
    score_name = "box_ap"
    evaluates_singly = True

    def __init__(
        self, settings: TrainSettings, replicas: int, stored: dict[str, Any] | None = None
    ) -> None:
        if starts_from_baseline(settings):
            raise UserError(
                f'"{settings.weights}" holds an unshared network, from which a detector cannot '
                f'start "{settings.model}". First train that as a classifier from these weights, '
                "and give its run as --weights."
            )
        images = detection_splits(settings, stored)
        settings = settings.with_defaults(white_level=images["train"].white_level)
        with_masks = settings.detector == "mask_rcnn"
        if with_masks and not all(split.has_masks for split in images.values()):
            raise UserError(
                f'"{settings.data}" has no masks. Use a COCO-format folder that has them.'
            )
        self._saved = load_starting_model(settings)
        settings = with_batch_size(settings, min(_BATCH_SIZE, len(images["train"])), replicas)
        if settings.optimizer == "adamw":
            settings = settings.with_defaults(learning_rate=adamw_learning_rate(settings))
        self.settings = settings = settings.with_defaults(
            optimizer="sgd",
            epochs=COCO.epochs,
            image_size=COCO.image_size,
            weight_decay=COCO.weight_decay,
            schedule="paper",
            learning_rate=_LEARNING_RATE * (settings.batch_size or 0) / _BATCH_SIZE,
        )
        if settings.schedule == "short":  # its warm-up is too brief to keep a detector stable
            self.clip_norm = 5.0
        self.classes = tuple(images["train"].categories.values())
        self.splits = {
            name: DetectionExamples(split, self.classes, settings.image_size or 0, with_masks)
            for name, split in images.items()
        }
        sizes = sorted((name, len(split)) for name, split in images.items())
        self.fingerprint = hashlib.sha256(ascii((self.classes, sizes)).encode()).hexdigest()[:16]

    def build_model(self) -> keras.Model:
        settings, backbone = self.settings, self._saved
        assert settings.detector and settings.image_size
        if backbone is None:
            assert settings.model
            backbone = build_network(
                settings.model,
                include_top=False,
                ortho_weight=settings.ortho_weight,
                quick_start=True,
            )
            if settings.weights:
                load_torch_weights(backbone, settings.weights)
        detector = create_detector(
            settings.detector,
            backbone,
            len(self.classes),
            image_size=settings.image_size,
            fine_tune=settings.weights is not None,
        )
        if settings.weights is None:
            notify("No --weights: the backbone starts from scratch. The paper's does not.")
        return with_metadata(detector, class_names=self.classes, white_level=settings.white_level)

    def schedule(self, steps: int) -> keras.optimizers.schedules.LearningRateSchedule:
        settings = self.settings
        assert settings.schedule and settings.learning_rate is not None
        schedule = named_schedule(settings.schedule, settings.learning_rate, steps, COCO)
        if settings.schedule == "short":
            return schedule
        return WarmUp(schedule, min(_WARM_UP_STEPS, steps // 4 + 1))

    def loss(self, model: keras.Model, batch: Batch) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        losses = model.named_losses(model(detector_inputs(batch), training=True), batch)
        return tf.add_n(list(losses.values())), losses

    def forward(self, model: keras.Model, batch: Batch) -> Any:
        return model(detector_inputs(batch), training=False)

    def measure(self, predictor: Predictor, examples: DetectionExamples) -> dict[str, float]:
        return measure_precision(predictor(examples), examples)[0]
