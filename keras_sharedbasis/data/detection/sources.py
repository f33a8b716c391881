"""From what the user typed after `--data` to images with objects, in splits."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any, Literal

import numpy as np

from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.depth import measure_range, spread, with_white_level
from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.detection.layouts import open_coco
from keras_sharedbasis.data.detection.tfds_source import open_tfds_boxes
from keras_sharedbasis.data.files.box_formats import refuse_box_file
from keras_sharedbasis.data.format1 import is_format1
from keras_sharedbasis.data.images.decoding import BadImage, read_header
from keras_sharedbasis.data.matching import categories_for_model
from keras_sharedbasis.data.names import SPLITS
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.sources import MAX_VALIDATION_IMAGES, choose_split, is_tfds_name
from keras_sharedbasis.data.tfds.source import is_prepared_copy
from keras_sharedbasis.utils.errors import UserError, some_of

BoxView = Literal["upright", "stored"]

_HEADERS_READ = 2000  # of each split, in search of images that EXIF turns


def open_detection_data(
    data: str,
    data_dir: Path | None = None,
    *,
    box_view: BoxView | None = None,
    white_level: float | None = None,
    trained_level: float | None = None,
) -> dict[str, DetectionSet]:
    """The splits that a source has. One with no splits of its own is all "train"."""
    with held_notices():
        splits = {
            name: _in_view(dataset, box_view) for name, dataset in _open(data, data_dir).items()
        }
        return with_white_level(splits, white_level, trained_level)


def _open(data: str, data_dir: Path | None, as_released: bool = False) -> dict[str, DetectionSet]:
    path = Path(data).expanduser()
    is_json = path.is_file() and path.suffix.lower() == ".json"
    if is_json or (data and path.is_dir() and not is_prepared_copy(path)):
        return open_coco(path, as_released)
    refuse_box_file(path)
    if is_prepared_copy(path) or is_tfds_name(data):
        return open_tfds_boxes(data, data_dir)
    fault = "is not a folder or a .json file" if path.exists() else "does not exist"
    raise UserError(f'"{data}" {fault}. Give a COCO-format folder, or coco/2017.')


def _in_view(dataset: DetectionSet, box_view: BoxView | None) -> DetectionSet:
    """Say which view the boxes are taken in, where an image's size does not tell."""
    if box_view is not None:
        return dataclasses.replace(dataset, upright=box_view == "upright")
    undecided = []
    for item in spread(len(dataset), _HEADERS_READ if dataset.upright else 0):
        with contextlib.suppress(BadImage):
            header = read_header(dataset.stored(item))
            if header.orientation != 1 and header.size == header.upright_size:
                undecided.append(dataset.name(item))
    if undecided:
        note(
            f"EXIF turns images such as {some_of(undecided[:2])}, and either view fits their size. "
            "Taking the boxes as drawn on the upright view, as a viewer shows it. If they were "
            "drawn on the pixels as stored, add --box-view stored."
        )
    return dataset


def open_detection_split(
    data: str, data_dir: Path | None, split: str | None, **options: Any
) -> tuple[str, DetectionSet]:
    """The split to evaluate on, and its name. `options` are those of `open_detection_data`."""
    with held_notices():
        return choose_split(open_detection_data(data, data_dir, **options), split, data)


def detection_splits(
    settings: TrainSettings, stored: dict[str, Any] | None = None
) -> dict[str, DetectionSet]:
    """Train, validation and perhaps test images. `stored` is the run folder's `config.json`."""
    if settings.data is None:
        raise UserError("Detectors have no demo. Add --data: a COCO-format folder, or coco/2017.")
    with held_notices():
        if is_format1(stored):
            splits = _open(settings.data, settings.data_dir, as_released=True)
            level = 65535.0 if any(map(_has_16_bit_images, splits.values())) else None
            splits = {n: dataclasses.replace(s, white_level=level) for n, s in splits.items()}
        else:
            level = settings.white_level or (stored or {}).get("white_level")
            splits = open_detection_data(
                settings.data, settings.data_dir, box_view=settings.box_view, white_level=level
            )
        return split_for_detection(splits, settings)


def split_for_detection(
    splits: dict[str, DetectionSet], settings: TrainSettings
) -> dict[str, DetectionSet]:
    """A source's splits as training uses them."""
    if len(splits.get("train", ())) < (1 if "val" in splits else 2):
        raise UserError(f'"{settings.data}" has too few training images. Add a train split.')
    train = splits["train"]
    _check_trainable(splits, needs_masks=settings.detector == "mask_rcnn")
    classes = list(train.categories.values())
    splits = {name: categories_for_model(dataset, classes) for name, dataset in splits.items()}
    order = np.random.default_rng(settings.seed).permutation(len(train)).tolist()
    if "val" not in splits:
        count = max(int(len(train) * settings.validation_fraction), 1)
        count = min(count, MAX_VALIDATION_IMAGES)
        splits["val"], order = train.subset(order[:count]), order[count:]
    splits["train"] = train.subset(order[: settings.max_images])
    return {name: splits[name] for name in SPLITS if name in splits}


def _has_16_bit_images(dataset: DetectionSet) -> bool:
    values = measure_range([dataset])
    return values is not None and not values.is_float


def _check_trainable(splits: dict[str, DetectionSet], needs_masks: bool) -> None:
    for dataset in splits.values():
        if needs_masks and dataset.mask_fault:
            raise UserError(dataset.mask_fault)
    train = splits["train"]
    objects = (o for item in train.items for o in train.annotations(item).objects)
    if not any(not o["iscrowd"] and min(o["bbox"][2:]) > 0 for o in objects):
        raise UserError(
            f'"{train.source}" has no box to train on: each is a crowd or is empty. '
            'Check their "iscrowd" and "bbox".'
        )
