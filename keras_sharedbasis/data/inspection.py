"""Reading a data set as training would, and then every image in it."""

import concurrent.futures
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.detection.layouts import coco_files
from keras_sharedbasis.data.detection.sources import open_detection_data, split_for_detection
from keras_sharedbasis.data.files.file_finder import check_size
from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.data.holding_out import fault_of
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.pipeline.loader import THREADS
from keras_sharedbasis.data.sources import is_tfds_name, open_data, split_images
from keras_sharedbasis.data.summary import AnySplits
from keras_sharedbasis.data.tfds.source import find_builder, is_prepared_copy
from keras_sharedbasis.utils.console import progress_bar
from keras_sharedbasis.utils.errors import UserError

Found = TypeVar("Found", bound=AnySplits)

_SNIFFED_BYTES = 2**20
_BATCH = 1024


@held_notices()
def open_as_training_would(settings: TrainSettings) -> tuple[AnySplits, str | None]:
    """The splits, and why training would refuse them. If it would, they are as they were found."""
    assert settings.data is not None
    source, level = (settings.data, settings.data_dir), settings.white_level
    if not (settings.layout or settings.label_column) and _has_boxes(*source):
        dataset = open_detection_data(*source, box_view=settings.box_view, white_level=level)
        return _try_splitting(split_for_detection, dataset, settings)
    images = open_data(
        *source,
        layout=settings.layout,
        label_column=settings.label_column,
        white_level=level,
    )
    return _try_splitting(split_images, images, settings)


def _try_splitting(
    split: Callable[[Found, TrainSettings], Found], found: Found, settings: TrainSettings
) -> tuple[Found, str | None]:
    try:
        return split(found, settings), None
    except UserError as error:
        return found, str(error)


def _has_boxes(data: str, data_dir: Path | None) -> bool:
    path = Path(data).expanduser()
    if is_prepared_copy(path) or (is_tfds_name(data) and not path.exists()):
        features = find_builder(data, data_dir).info.features
        return "objects" in features and "label" not in features
    if not (data and path.is_dir()):
        return path.suffix.lower() == ".json"
    files = coco_files(Folder(path))[:20]
    if boxed := next(filter(_looks_like_coco, files), None):
        note(f'Reading "{path}" for a detector, since it has "{boxed.name}".')
    return boxed is not None


def _looks_like_coco(file: Path) -> bool:
    check_size(file)
    with file.open("rb") as stream:
        start = stream.read(_SNIFFED_BYTES).replace(b"\0", b"").lower()
    return b'"file_name"' in start or b'"bbox"' in start


def unreadable_images(splits: AnySplits) -> list[dict[str, str]]:
    return [
        {"file": split.name(item), "split": name, "reason": reason}
        for name, split in splits.items()
        for item, reason in faults_in(split).items()
    ]


def faults_in(split: ImageSet | DetectionSet) -> dict[int, str]:
    """What is wrong with each unreadable image, found by decoding them all."""
    items = split.items if isinstance(split, DetectionSet) else range(len(split))
    check = functools.partial(fault_of, split)
    faults: dict[int, str] = {}
    bar = progress_bar(total=len(split), desc="Reading every image")
    with bar, concurrent.futures.ThreadPoolExecutor(THREADS) as threads:
        for start in range(0, len(items), _BATCH):
            batch = items[start : start + _BATCH]
            for item, fault in zip(batch, threads.map(check, batch), strict=True):
                if fault:
                    faults[item] = fault
            bar.update(len(batch))
    return faults
