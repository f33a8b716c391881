"""TFDS's COCO, and its other data sets with boxes."""

import functools
from pathlib import Path

from keras_sharedbasis.data.detection.detection_set import Annotations, DetectionSet
from keras_sharedbasis.data.images.decoding import read_header
from keras_sharedbasis.data.tfds.index import open_records
from keras_sharedbasis.data.tfds.records import Records
from keras_sharedbasis.data.tfds.source import find_builder, prepare, split_names
from keras_sharedbasis.utils.errors import UserError

# TFDS numbers COCO's 80 categories from 0. The official ids have gaps.
_COCO_IDS = tuple(n for n in range(1, 91) if n not in (12, 26, 29, 30, 45, 66, 68, 69, 71, 83))


def open_tfds_boxes(name: str, data_dir: Path | None) -> dict[str, DetectionSet]:
    builder = find_builder(name, data_dir)
    objects = dict(builder.info.features.items()).get("objects", {})
    if "bbox" not in objects or "label" not in objects:
        raise UserError(f'"{name}" has no labelled boxes. Choose a data set such as coco/2017.')
    prepare(builder)
    names = objects["label"].names
    is_coco = builder.name.startswith("coco") and len(names) == len(_COCO_IDS)
    ids = _COCO_IDS if is_coco else tuple(range(len(names)))

    def open_split(split: str) -> DetectionSet:
        records = open_records(builder, split, "image")
        return DetectionSet(
            f"{name}/{split}",
            dict(zip(ids, names, strict=True)),
            range(len(records)),
            functools.partial(_read_labels, records, ids),
            records.image,
            records.name,
            has_masks=False,
            upright=False,
        )

    # COCO's test split has no labels.
    return {key: open_split(split) for key, split in split_names(builder).items() if key != "test"}


def _read_labels(records: Records, ids: tuple[int, ...], item: int) -> Annotations:
    record = records.features(item)
    width, height = read_header(record["image"].bytes_list.value[0]).size
    corners = record["objects/bbox"].float_list.value
    crowds, areas = (record[f"objects/{key}"].int64_list.value for key in ("is_crowd", "area"))
    objects = []
    for row, label in enumerate(record["objects/label"].int64_list.value):
        top, left, bottom, right = corners[4 * row : 4 * row + 4]
        box = [left * width, top * height, (right - left) * width, (bottom - top) * height]
        crowd, area = crowds[row] if crowds else 0, areas[row] if areas else box[2] * box[3]
        objects.append({"category_id": ids[label], "bbox": box, "iscrowd": crowd, "area": area})
    return Annotations(
        next(iter(record["image/id"].int64_list.value), item), width, height, objects
    )
