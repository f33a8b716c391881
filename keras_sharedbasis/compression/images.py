"""Which images a compression fits on, chooses on and reports on. No image serves for two."""

import dataclasses
import math
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_sharedbasis.compression.scoring import names_one_class
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.calibration import (
    Calibration,
    as_calibration,
    calibration_from_data,
    calibration_from_examples,
)
from keras_sharedbasis.data.matching import label_for_model
from keras_sharedbasis.data.model_inputs import examples_for
from keras_sharedbasis.data.names import places_in
from keras_sharedbasis.data.notices import held_notices
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.sources import open_unlabelled, training_splits
from keras_sharedbasis.graph.signature import Signature, signature_of
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, some_of

_FEWEST_IMAGES = 10
_MOST_STREAMED, _MOST_READ = 5000, 20_000
_MOST_STORED_VALUES, _MOST_OUTPUT_VALUES = 7.5e8, 1e8
_MOST_HELD_OUT = 10_000
# Accuracy needs far more images to choose on than the distance between outputs does.
_HELD_OUT_FOR_DROP, _HELD_OUT = 0.4, 0.25
_CHOOSING_BY_DISTANCE = 128
_FEWEST_UNSEEN = 100


class Images(NamedTuple):
    fitting: Calibration
    choosing: Calibration
    reporting: Calibration


def from_python(data: Any, model: keras.Model, signature: Signature, has_max_drop: bool) -> Images:
    """From what `share` takes."""
    images = as_calibration(data, model, _FEWEST_IMAGES, _MOST_STREAMED, with_labels=True)
    names = getattr(data, "class_names", None)
    if names and signature.class_names and images.stored_labels is not None:
        images = _in_models_order(images, list(names), signature.class_names)
    return _split(images, signature, has_max_drop)


def _in_models_order(
    images: Calibration, names: list[str], classes: tuple[str, ...]
) -> Calibration:
    """Keras's loaders and ours number the classes by their folders."""
    places, labels = places_in(classes, names), images.stored_labels
    assert labels is not None
    if places == list(range(len(classes))) or all(place is None for place in places):
        return images
    if None in places:
        unknown = [name for name, place in zip(names, places, strict=True) if place is None]
        raise UserError(f"The model has no class {some_of(unknown)}. Leave those images out.")
    numbers = labels.argmax(1) if labels.shape[1:] == (len(names),) else labels.ravel()
    return dataclasses.replace(images, stored_labels=np.array(places)[numbers.astype(int)])


def from_source(settings: TrainSettings, model: keras.Model, has_max_drop: bool) -> Images:
    """From `--data`. What `train` holds out with these settings is held out here too."""
    signature = signature_of(model)
    count = min(int(_MOST_STORED_VALUES / math.prod((*signature.size, 3))), _MOST_READ)
    splits = _labelled_splits(settings, signature)
    if splits is None:
        assert settings.data
        images = calibration_from_data(
            settings.data, settings.data_dir, model, count, white_level=settings.white_level
        )
        return _split(as_calibration(images, model, _FEWEST_IMAGES), signature, has_max_drop)
    train, val = splits
    images = calibration_from_examples(train, signature, count, with_labels=True)
    if len(val) < _FEWEST_UNSEEN:
        return _split(as_calibration(images, model, _FEWEST_IMAGES), signature, has_max_drop)
    unseen = calibration_from_examples(val, signature, min(count, _MOST_HELD_OUT), with_labels=True)
    return _with_held_out(images, unseen, has_max_drop)


def _labelled_splits(
    settings: TrainSettings, signature: Signature
) -> list[LabelledExamples] | None:
    """Training and validation images in the model's classes, if it has those and the data too."""
    if len(signature.outputs) > 1 or not names_one_class(signature.outputs[0]):
        return None
    try:
        with held_notices():
            splits = training_splits(settings)
            labelled = (label_for_model(splits[name], signature) for name in ("train", "val"))
            return [examples_for(images, signature) for images in labelled]
    except UserError as error:
        # Data that cannot be read at all is refused alone, without the notice below.
        with held_notices() as notices:
            open_unlabelled(settings.data or "", settings.data_dir, settings.white_level)
            notices.clear()
        notify(f"Going on without labels. To use them: {error}")
        return None


def _split(images: Calibration, signature: Signature, has_max_drop: bool) -> Images:
    side = max(images.shape[1:])  # for outputs of any size
    values = sum(math.prod(size or side for size in output.shape) for output in signature.outputs)
    most = max(min(_MOST_HELD_OUT, _MOST_OUTPUT_VALUES / values), 2)
    fraction = min(_HELD_OUT_FOR_DROP if has_max_drop else _HELD_OUT, most / len(images))
    held_out, fitting = images.split(fraction)
    return _with_held_out(fitting, held_out, has_max_drop)


def _with_held_out(fitting: Calibration, held_out: Calibration, has_max_drop: bool) -> Images:
    count = len(held_out) // 2
    count = count if has_max_drop else min(count, _CHOOSING_BY_DISTANCE)
    return Images(fitting, held_out.subset(slice(count)), held_out.subset(slice(count, None)))
