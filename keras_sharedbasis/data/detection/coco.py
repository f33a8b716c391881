"""One COCO file. Every field is checked here, so that none fails in the middle of a run."""

import dataclasses
import reprlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from keras_sharedbasis.data.detection import fields
from keras_sharedbasis.data.detection.detection_set import (
    Annotations,
    DetectionSet,
    SpooledAnnotations,
)
from keras_sharedbasis.data.files.file_list import FileList
from keras_sharedbasis.data.images.decoding import BadImage, read_header
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import tidy_name
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.utils.errors import UserError

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class _Entry:
    """An image, a category or an annotation."""

    content: dict[str, Any]
    kind: str
    place: int
    file: Path

    def __str__(self) -> str:
        known = self.content.get("id")
        which = f"number {self.place + 1} (it has no id)" if known is None else str(known)[:40]
        return f'{self.kind} {which} in "{self.file}"'

    def has(self, key: str) -> bool:
        return self.content.get(key) not in (None, "", [])

    def get(self, key: str, convert: Callable[[Any], Value]) -> Value:
        try:
            return convert(self.content.get(key))
        except ValueError as expected:
            has = f"{key} {reprlib.repr(self.content[key])}" if key in self.content else f"no {key}"
            raise UserError(f"{self} has {has}. Give {expected}.") from None


def _entries(content: dict[str, Any], key: str, kind: str, file: Path) -> Iterator[_Entry]:
    if not isinstance(entries := content.get(key), list):
        raise UserError(f'"{file}" is not in COCO\'s format: it has no list of "{key}". Add one.')
    for place, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise UserError(
                f'{kind} number {place + 1} in "{file}" is {reprlib.repr(entry)}. Give an object.'
            )
        yield _Entry(entry, kind, place, file)


def read_coco(
    content: dict[str, Any],
    file: Path,
    locate: Callable[[list[str]], list[str]],
    as_released: bool = False,
) -> DetectionSet:
    """The images of a parsed file.

    Args:
        content: The file's JSON.
        file: Its path.
        locate: From the names of its images to their paths.
        as_released: Whether to take all that the first release did, for a run that it started.
    """
    categories: dict[int, _Entry] = {}
    for entry in _entries(content, "categories", "Category", file):
        if categories.setdefault(entry.get("id", fields.whole), entry).content != entry.content:
            raise UserError(f"{entry} has the id of another. Make the ids distinct.")
    images = list(_entries(content, "images", "Image", file))
    if not images or not categories:
        raise UserError(f'"{file}" lists no {"categories" if images else "images"}. Add them.')
    paths = locate([_file_name(entry) for entry in images])
    check_not_output(paths)
    labels_by_id: dict[int | str, Annotations] = {}
    for entry, path in zip(images, paths, strict=True):
        if (key := entry.get("id", fields.identifier)) in labels_by_id:
            raise UserError(f"{entry} has the same id as another. Make the ids distinct.")
        written = entry.content["id"]  # results must name an image as its file does
        labels_by_id[key] = Annotations(
            written if isinstance(written, str) else key, *_size(entry, path), []
        )

    mask_faults: list[str] = []
    for entry in _entries(content, "annotations", "Annotation", file):
        image_id = entry.get("image_id", fields.identifier)
        category_id = entry.get("category_id", fields.whole)
        for key, value, known in (
            ("image_id", image_id, labels_by_id),
            ("category_id", category_id, categories),
        ):
            if value not in known:
                raise UserError(f"{entry} has {key} {value!r}, which is not listed. Fix it.")
        labels = labels_by_id[image_id]
        try:
            shape = entry.get("segmentation", lambda v: fields.mask(v, labels.width, labels.height))  # noqa: B023
        except UserError as error:  # it matters only to a model that learns masks
            shape = entry.content["segmentation"] if as_released else []
            mask_faults += [] if as_released else [str(error)]
        labels.objects.append({"category_id": category_id, **_geometry(entry, shape)})

    listed = list(labels_by_id.values())
    census = [
        (item, o["category_id"]) for item, labels in enumerate(listed) for o in labels.objects
    ]
    if not as_released:
        _check_box_convention(listed, file)
        categories = _without_groups(categories, {category for _, category in census})
    if mask_faults:
        note(f"Not using masks, as {len(mask_faults)} cannot be read. {mask_faults[0]}")
    has_masks = any(o["segmentation"] for labels in listed for o in labels.objects)
    files = FileList(paths)
    return DetectionSet(
        str(file),
        _category_names(categories, str if as_released else tidy_name),
        range(len(listed)),
        SpooledAnnotations(listed).annotations,
        files.path,
        files.path,
        has_masks=(has_masks or not census) and not mask_faults,
        census=np.array(census, "int64").reshape(-1, 2),
        mask_fault=next(iter(mask_faults), None),
    )


def _file_name(entry: _Entry) -> str:
    key = "coco_url" if entry.has("coco_url") and not entry.has("file_name") else "file_name"
    return entry.get(key, fields.name).replace("\\", "/")


def _size(entry: _Entry, path: str) -> tuple[int, int]:
    if entry.has("width") and entry.has("height"):
        size = entry.get("width", fields.whole), entry.get("height", fields.whole)
        if min(size) > 0:
            return size
    try:
        return read_header(path).upright_size
    except BadImage as error:
        raise UserError(f'{entry} has no width and height, and for "{path}", {error}.') from None


def _geometry(entry: _Entry, shape: Any) -> dict[str, Any]:
    if entry.has("bbox") or not shape or isinstance(shape, dict):
        box = entry.get("bbox", fields.box)
    else:
        points = np.concatenate(shape).reshape(-1, 2)
        box = [*points.min(0).tolist(), *np.ptp(points, axis=0).tolist()]
    area = entry.get("area", fields.number) if entry.has("area") else 0
    area = area if area > 0 else box[2] * box[3]
    attributes = entry.content.get("attributes")
    if isinstance(attributes, dict) and attributes.get("rotation") and not isinstance(shape, dict):
        turn = dataclasses.replace(entry, content={**attributes, "id": entry.content.get("id")})
        box = fields.enclosing_box(box, turn.get("rotation", fields.number))  # as CVAT writes it
    return {
        "id": entry.content.get("id"),
        "bbox": box,
        "area": area,
        "iscrowd": entry.get("iscrowd", fields.flag),
        "segmentation": shape,
    }


def _check_box_convention(listed: list[Annotations], file: Path) -> None:
    """Refuse boxes that are fractions, or pairs of corners."""
    rows = [(*o["bbox"], p.width, p.height) for p in listed for o in p.objects]
    if not rows:
        return
    starts, sides, limits = np.array(rows).reshape(-1, 3, 2).transpose(1, 0, 2)
    first = next(o for labels in listed for o in labels.objects)
    example = f"as annotation {first['id']}'s {[round(value, 3) for value in first['bbox']]}"
    remedy = "Give [x, y, width, height] in pixels, from the top left corner."
    if np.mean((np.maximum(starts, sides) <= 1).all(1) & (sides > 0).all(1)) > 0.5:
        raise UserError(f'The boxes in "{file}" are in 0..1, {example}. {remedy}')
    overflows = (starts + sides > limits + 2).any(1)
    are_corners = (starts < sides).all() and (sides <= limits + 1).all()
    if are_corners and overflows.sum() >= max(3, len(rows) / 5):
        raise UserError(f'The boxes in "{file}" seem to be [x0, y0, x1, y1], {example}. {remedy}')


def _without_groups(categories: dict[int, _Entry], used: set[int]) -> dict[int, _Entry]:
    """Roboflow lists the parent of the categories as one of them."""

    def is_group(key: int, entry: _Entry) -> bool:
        if key in used or entry.content.get("supercategory") != "none":
            return False
        others = (other.content for other in categories.values() if other is not entry)
        return any(other.get("supercategory") == entry.content.get("name") for other in others)

    return {key: entry for key, entry in categories.items() if not is_group(key, entry)}


def _category_names(categories: dict[int, _Entry], tidy: Callable[[str], str]) -> dict[int, str]:
    ids: dict[str, int] = {}
    for key, entry in sorted(categories.items()):
        if ids.setdefault(name := tidy(entry.get("name", fields.name)), key) != key:
            raise UserError(f'{entry} is called "{name}", as is {ids[name]}. Give distinct names.')
    return {key: name for name, key in ids.items()}
