"""Image classification, as a task for the trainer."""

import dataclasses
import hashlib
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.metadata import Preprocessing
from keras_sharedbasis.config.settings import TrainSettings, protocol_of, resolve
from keras_sharedbasis.data.format1 import is_format1
from keras_sharedbasis.data.holding_out import hold_out
from keras_sharedbasis.data.image_set import ImageSet, Splits
from keras_sharedbasis.data.images.transforms import crop_fraction_for
from keras_sharedbasis.data.matching import is_labelled_like
from keras_sharedbasis.data.model_inputs import note_assumed_crop
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.sources import training_splits
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.inference.accuracy import measure_accuracy
from keras_sharedbasis.inference.predictor import Batch, Predictor
from keras_sharedbasis.training.devices import broadcaster
from keras_sharedbasis.training.linear_probe import is_untrained, start_head
from keras_sharedbasis.training.objective import Objective
from keras_sharedbasis.training.scaled_adamw import ScaledAdamW, slower_filters
from keras_sharedbasis.training.schedules import named_schedule
from keras_sharedbasis.training.starting_points import FromBaseline, FromSavedModel, starting_point
from keras_sharedbasis.training.task import Task, as_first_started
from keras_sharedbasis.training.teacher import Teacher, load_teacher
from keras_sharedbasis.utils.console import notify

_MAX_PROBE_IMAGES = 4000


class Classification(Task):
    """Training a classifier on labelled images.

    Args:
        settings: The run's, with or without their defaults.
        replicas: The number of devices.
        stored: The `config.json` of a run that resumes.
        splits: The data, if it is open already.
        model: A trained model to start from, in place of `settings.weights`. It is copied.
    """

    score_name = "top1"
    splits: dict[str, LabelledExamples]

    def __init__(
        self,
        settings: TrainSettings,
        replicas: int,
        stored: dict[str, Any] | None = None,
        splits: Splits | None = None,
        model: keras.Model | None = None,
    ) -> None:
        settings = as_first_started(settings, stored)
        splits = splits or training_splits(settings, stored)
        settings = settings.with_defaults(white_level=splits["train"].white_level)
        self._train = splits["train"]
        self._start = starting_point(settings) if model is None else FromSavedModel(model, settings)
        self._is_trained = model is not None or settings.weights is not None
        height, width = self._start.size
        # Format 1 made every model square.
        self._keeps_shape = bool(height and width) and not (
            settings.image_size or is_format1(stored)
        )
        settings = settings.with_defaults(image_size=height)
        self.settings = settings = resolve(settings, len(self._train), replicas, self._is_trained)
        assert settings.image_size and settings.augmentation
        self._size = (settings.image_size, (self._keeps_shape and width) or settings.image_size)
        self._part_size = (settings.batch_size or 1) // settings.accumulation_steps
        self._preprocessing = self._choose_preprocessing()
        if self._start.signature and not settings.resize:
            note_assumed_crop(self._train, self._start.signature, self._size)
        self._is_from_earlier_release = stored is not None and "resize" not in stored
        if self._is_from_earlier_release:
            self._start.keep_earlier_behaviour()
        self.classes = self._train.classes
        self.splits = {name: self._examples(images) for name, images in splits.items()}
        digest = hashlib.sha256(ascii(self.classes).encode())
        for name in sorted(splits):
            digest.update(name.encode() + splits[name].labels.astype("<i4").tobytes())
        self.fingerprint = digest.hexdigest()[:16]

    def _choose_preprocessing(self) -> Preprocessing:
        """That of the starting model, with the crop that suits the augmentation."""
        start, augmentation = self._start.metadata.preprocessing, self.settings.augmentation
        assert augmentation
        crop_fraction = crop_fraction_for(augmentation)
        if augmentation == "imagenet" and start.crop_fraction < 1:
            crop_fraction = start.crop_fraction
        return start.replace(
            crop_fraction=crop_fraction,
            white_level=self.settings.white_level,
            resize=self.settings.resize or start.resize or "crop",
        )

    def _examples(self, images: ImageSet) -> LabelledExamples:
        augmentation = self.settings.augmentation or "none"
        return LabelledExamples(images, self._size, self._preprocessing, augmentation)

    def build_model(self) -> keras.Model:
        keeps_head = self._keeps_head()
        # A head with no names may be for as many other classes. One from the hub is trusted.
        is_from_hub = isinstance(self.settings.weights, str)
        is_unnamed = not (is_from_hub or self._start.metadata.class_names)
        self._doubts_head = keeps_head and is_unnamed and self._start.has_dense_head
        self._needs_probe = self._is_trained and not keeps_head
        if self._needs_probe:
            notify("The weights do not score these classes: training a new head for them.")
        settings = self.settings
        if self._keeps_shape:
            settings = dataclasses.replace(settings, image_size=None)
        model = self._start.build(settings, len(self.classes), keeps_head)
        # A model that has learnt nothing has no other classes, and no features to fit a head on.
        is_filled = not isinstance(self._start, FromBaseline)  # that one is filled in `warm_start`
        if is_filled and is_untrained(model):
            self._doubts_head = False
        self._needs_probe |= self._doubts_head
        model = with_metadata(model, class_names=self.classes, preprocessing=self._preprocessing)
        self._model, self._signature = model, signature_of(model)
        self._objective = Objective(self.settings, self._train, self.build_teacher())
        return model

    def build_teacher(self) -> Teacher | None:
        """It comes after the student, whose initial weights then do not depend on it."""
        if self.settings.teacher is None:
            return None
        return Teacher(load_teacher(self.settings), self._train, self.settings.precision)

    @property
    def variables(self) -> list[keras.Variable]:
        return self._objective.variables

    def _keeps_head(self) -> bool:
        if names := self._start.metadata.class_names:
            return is_labelled_like(self._train, names)
        # Only a dense head can be fitted anew in place, if it turns out to be for other classes.
        may_stay = self._start.has_dense_head or self._is_from_earlier_release
        return may_stay and self._start.classes == len(self.classes)

    def optimizer(
        self, schedule: keras.optimizers.schedules.LearningRateSchedule
    ) -> keras.Optimizer:
        if isinstance(self._start, FromBaseline) and self.settings.optimizer == "adamw":
            return ScaledAdamW(slower_filters(self._model), schedule, **self.optimizer_options())
        return super().optimizer(schedule)

    def warm_start(self, model: keras.Model, strategy: tf.distribute.Strategy) -> None:
        if isinstance(self._start, FromBaseline):
            self._start.fit(model, self.splits["train"])
            # On unlike processors, the workers' fits may differ by more than rounding.
            broadcaster(strategy, model.weights)()
        if teacher := self._objective.teacher:
            teacher.report_accuracy(self.splits["val"], strategy, self._part_size)
        if not self._needs_probe:
            return
        examples, head = self.splits["train"], model.layers[-1]
        if len(self._train) > _MAX_PROBE_IMAGES:
            some, _ = hold_out(
                self._train, _MAX_PROBE_IMAGES, self.settings.seed, from_every_class=True
            )
            examples = self._examples(some)
        if not self._doubts_head:
            notify(f"Fitting the new head on {len(examples):,} images.")
        body = keras.Model(model.input, head.input)
        predictor = Predictor(
            lambda batch: body(self._signature.prepare(batch["images"]), training=False),
            strategy,
            self._part_size,
        )
        indices, features = map(np.concatenate, zip(*predictor(examples), strict=True))
        labels = examples.images.labels[indices]
        start_head(head, features.astype("float32"), labels, may_be_kept=self._doubts_head)

    def schedule(self, steps: int) -> keras.optimizers.schedules.LearningRateSchedule:
        settings = self.settings
        assert settings.schedule and settings.learning_rate is not None
        return named_schedule(
            settings.schedule, settings.learning_rate, steps, protocol_of(settings)
        )

    def augment(self, batch: Batch) -> Batch:
        return self._objective.mix(batch)

    def loss(self, model: keras.Model, batch: Batch) -> tuple[tf.Tensor, dict[str, tf.Tensor]]:
        return self._objective(lambda images: self._logits(model, images, training=True), batch)

    def forward(self, model: keras.Model, batch: Batch) -> tf.Tensor:
        return self._logits(model, batch["images"], training=False)

    def _logits(self, model: keras.Model, images: tf.Tensor, training: bool) -> tf.Tensor:
        outputs = model(self._signature.prepare(images), training=training)
        return self._signature.class_logits(outputs)

    def measure(self, predictor: Predictor, examples: LabelledExamples) -> dict[str, float]:
        return measure_accuracy(predictor, examples)
