"""From what the user typed after `--data` to splits that are ready to use."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data import format1
from keras_sharedbasis.data.arrays import open_arrays
from keras_sharedbasis.data.depth import with_white_level
from keras_sharedbasis.data.digits import open_digits
from keras_sharedbasis.data.files.box_formats import refuse_box_file
from keras_sharedbasis.data.files.folders import open_files
from keras_sharedbasis.data.files.layouts import open_folder
from keras_sharedbasis.data.files.split_folders import Layout, unwrap
from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.data.holding_out import check_classes_are_readable, hold_out
from keras_sharedbasis.data.image_set import ImageSet, Splits
from keras_sharedbasis.data.names import SPLITS, is_only_a_split, split_of
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.tables.labels import open_table
from keras_sharedbasis.data.tables.search import TABLE_SUFFIXES
from keras_sharedbasis.data.tfds.source import TFDS_NAME, is_prepared_copy, open_tfds
from keras_sharedbasis.utils.errors import UserError, some_of

Split = TypeVar("Split")

MAX_VALIDATION_IMAGES = 5000
_KINDS = "a folder, a label table (.csv, .tsv or .xlsx), an .npz file or a TFDS name"


def open_data(
    data: str | None,
    data_dir: Path | None = None,
    *,
    layout: Layout | None = None,
    label_column: str | None = None,
    white_level: float | None = None,
    trained_level: float | None = None,
) -> Splits:
    """The splits that a source has. One with no splits of its own is all "train".

    Args:
        data: What was given as `--data`. None is the demo.
        data_dir: Where TFDS keeps its data.
        layout: The reading of a folder that has several.
        label_column: The column of a table that holds the class.
        white_level: The stored value that is white, as the user gave it.
        trained_level: That of the model that will see the images.
    """
    with held_notices():
        splits = _open_source(data, data_dir, layout, label_column)
        return with_white_level(splits, white_level, trained_level)


def _open_source(
    data: str | None,
    data_dir: Path | None,
    layout: Layout | None = None,
    label_column: str | None = None,
    need_labels: bool = True,
    workbooks: bool = True,
) -> Splits:
    if data is None:
        return open_digits()
    path = Path(data).expanduser()
    if data and path.is_dir() and not is_prepared_copy(path):
        folder = Folder(path)
        if folder.files(".npz") and not folder.holds_images:
            return _open_archives(folder, need_labels)
        return open_folder(folder, layout, label_column, workbooks)
    if path.is_file():
        if path.suffix.lower() == ".npz":
            return open_arrays(path, need_labels)
        if path.suffix.lower() in TABLE_SUFFIXES:
            return open_table(path, label_column)
        refuse_box_file(path)
        raise UserError(f'Cannot use "{path}". Unpack an archive, or give {_KINDS}.')
    if is_prepared_copy(path) or is_tfds_name(data):
        return open_tfds(data, data_dir)
    raise UserError(f'"{data}" does not exist. Give {_KINDS}.')


def is_tfds_name(data: str) -> bool:
    is_file_name = data.lower().endswith((".npz", ".json", *TABLE_SUFFIXES))
    return bool(TFDS_NAME.fullmatch(data)) and not is_file_name


def _open_archives(folder: Folder, need_labels: bool) -> Splits:
    """A folder with one .npz, or with one for each split."""
    paths = folder.files(".npz")
    if len(paths) == 1:
        return open_arrays(paths[0], need_labels)
    named = {split_of(path.stem): path for path in paths}
    if len(named) == len(paths) and named.keys() <= set(SPLITS):
        opened = {
            split: open_arrays(named[split], need_labels) for split in SPLITS if split in named
        }
        if all(len(splits) == 1 for splits in opened.values()):
            return {split: splits.popitem()[1] for split, splits in opened.items()}
    names = some_of([path.name for path in paths])
    raise UserError(f'"{folder.path}" holds {names}. Give the one that you mean as --data.')


def open_split(
    data: str, data_dir: Path | None, split: str | None, **options: Any
) -> tuple[str, ImageSet]:
    """The split to evaluate on, and its name. `options` are those of `open_data`."""
    with held_notices():
        return choose_split(open_data(data, data_dir, **options), split, data)


def choose_split(splits: Mapping[str, Split], name: str | None, data: str) -> tuple[str, Split]:
    """The split of that name, or else the one that is furthest from training."""
    name = name or next(name for name in reversed(SPLITS) if name in splits)
    if name not in splits:
        raise UserError(f'"{data}" has no {name} split. Choose from: {", ".join(splits)}.')
    if len(splits) > 1:
        note(f"Using the {name} split.")
    return name, splits[name]


def open_unlabelled(
    data: str,
    data_dir: Path | None,
    white_level: float | None = None,
    trained_level: float | None = None,
) -> ImageSet:
    """Images to calibrate on: the training split if there is one, so that no test is fitted on."""
    path = Path(data).expanduser()
    top = Folder(path) if data and path.is_dir() else None
    if top is None or not top.holds_images:
        images = next(iter(_open_source(data, data_dir, need_labels=False).values()))
        return with_white_level({"": images}, white_level, trained_level)[""]
    with held_notices() as about_labels:
        try:
            splits = open_folder(top)
        except UserError:
            splits = {}
        about_labels.clear()
    if len(splits) > 1:
        return with_white_level({"": next(iter(splits.values()))}, white_level, trained_level)[""]
    folders = unwrap(top)[-1].image_folders
    train = [f for f in folders if split_of(f.name) == "train"]
    are_splits = sum(split_of(f.name) is not None for f in folders) > len(train)
    train = [f for f in train if are_splits or (is_only_a_split(f.name) and f.is_nested)]
    return open_files((train[0] if train else top).images(), data, white_level, trained_level)


def training_splits(settings: TrainSettings, stored: dict[str, Any] | None = None) -> Splits:
    """Train, validation and perhaps test images, labelled alike. Test never becomes validation.

    Args:
        settings: The run's settings.
        stored: The `config.json` of its folder, if it has one.
    """
    with held_notices():
        is_old = format1.is_format1(stored)
        splits = _open_as_released(settings, stored or {}) if is_old else _open(settings, stored)
        return split_images(splits, settings, is_old)


def split_images(splits: Splits, settings: TrainSettings, is_old: bool = False) -> Splits:
    """A source's splits as training uses them. `is_old` holds out as the first release did."""
    if "train" not in splits:
        raise UserError(
            f'"{settings.data}" has no train split, only {" and ".join(splits) or "others"}. '
            "Add one, or give the folder that holds it."
        )
    train = splits["train"]
    if len(np.unique(train.labels)) < 2:
        raise UserError(
            f'"{train.source}" has a single class, "{train.classes[train.labels[0]]}". Training '
            "needs at least two: point --data at the folder that holds the class folders."
        )
    splits = {name: images.aligned_to(train.classes) for name, images in splits.items()}
    if is_old:
        take_validation = take = format1.released_split
    else:
        check_classes_are_readable(train)
        take_validation, take = functools.partial(hold_out, from_every_class=True), hold_out
    if "val" not in splits:
        count = max(round(len(train) * settings.validation_fraction), len(train.classes))
        count = min(count, MAX_VALIDATION_IMAGES)
        splits["val"], train = take_validation(train, count, settings.seed)
        if not splits["val"]:
            raise UserError(
                f'"{train.source}" has one image of each class, which leaves none to validate '
                "on. Add images, or a val/ folder."
            )
    if settings.max_images is not None and settings.max_images < len(train):
        _, train = take(train, len(train) - settings.max_images, settings.seed)
    splits["train"] = train
    return {name: splits[name] for name in SPLITS if name in splits}


def _open(settings: TrainSettings, stored: dict[str, Any] | None) -> Splits:
    # Releases that stored no digest of the content passed over workbooks, and so do their runs.
    workbooks = stored is None or "data_content" in stored
    splits = _open_source(
        settings.data,
        settings.data_dir,
        settings.layout,
        settings.label_column,
        workbooks=workbooks,
    )
    if settings.white_level is None and (level := (stored or {}).get("white_level")):
        return {name: dataclasses.replace(s, white_level=level) for name, s in splits.items()}
    return with_white_level(splits, settings.white_level)


def _open_as_released(settings: TrainSettings, stored: dict[str, Any]) -> Splits:
    if settings.white_level or settings.layout or settings.label_column:
        raise UserError(
            f'"{settings.output}" was started without --white-level, --layout or --label-column. '
            "Leave them out to resume it, or choose another --output."
        )
    path = Path(settings.data or "").expanduser()
    if settings.data and path.is_dir():
        splits = format1.released_folder(Folder(path))
    else:
        splits = _open_source(settings.data, settings.data_dir)
    if path.is_file() and path.suffix.lower() == ".npz" and "train" in splits:
        splits = {"train": format1.released_arrays(splits["train"], path, stored["classes"])}
    elif not path.exists():  # TFDS's splits were read only under their usual names
        splits = {
            name: images
            for name, images in splits.items()
            if images.source.rpartition("/")[2] in format1.SPLIT_NAMES
        }
    return format1.with_released_pixels(splits)
