"""What was understood of a data set: its splits and its classes, with their sizes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.utils.console import format_table, printable
from keras_sharedbasis.utils.errors import some_of

AnySplits = Mapping[str, ImageSet | DetectionSet]

_MAX_CLASSES_SHOWN = 20  # of more, the commonest and the rarest few
_ENDS_SHOWN = 5


def class_counts(split: ImageSet | DetectionSet) -> dict[str, int] | None:
    """Each class's images, or objects. None if counting them would take a pass over the data."""
    if isinstance(split, ImageSet):
        counts = np.bincount(split.labels, minlength=len(split.classes))
        return dict(zip(split.classes, counts.tolist(), strict=True))
    if (objects := split.object_counts()) is None:
        return None
    return {name: objects[key] for key, name in split.categories.items()}


def class_names(splits: AnySplits) -> list[str]:
    groups = (
        s.classes if isinstance(s, ImageSet) else s.categories.values() for s in splits.values()
    )
    return list(dict.fromkeys(name for group in groups for name in group))


def summary(splits: AnySplits) -> dict[str, Any]:
    """The whole of it, for JSON."""
    return {
        "splits": {
            name: {"source": split.source, "images": len(split), "counts": class_counts(split)}
            for name, split in splits.items()
        },
        "classes": class_names(splits),
        "white_level": next(iter(splits.values())).white_level,
    }


def summary_lines(splits: AnySplits) -> list[str]:
    """For a person to check at a glance."""
    lines, first = [], next(iter(splits.values()))
    for name, split in splits.items():
        is_subset = isinstance(split.items, list | np.ndarray)
        is_held_out = name == "val" and is_subset and split.source == first.source
        origin = "held out of" if is_held_out else "from"
        lines.append(printable(f'{name}: {len(split):,} images, {origin} "{split.source}"'))
    if first.white_level is not None:
        lines.append(f"white level: {first.white_level:g}")
    classes = class_names(splits)
    counts = {name: found for name, split in splits.items() if (found := class_counts(split))}
    if not counts:
        return [*lines, printable(f"{len(classes):,} classes: {some_of(classes)}")]
    lines += _class_table(classes, counts, "images" if isinstance(first, ImageSet) else "objects")
    for name, found in counts.items():
        if lacking := [label for label in classes if not found.get(label)]:
            lines.append(printable(f"The {name} split has nothing of: {some_of(lacking)}."))
    return lines


def _class_table(classes: list[str], counts: dict[str, dict[str, int]], unit: str) -> list[str]:
    def row(label: str) -> list[str]:
        return [label[:40], *(f"{found.get(label, 0):,}" for found in counts.values())]

    rows = list(map(row, classes))
    if len(classes) > _MAX_CLASSES_SHOWN:
        first = next(iter(counts.values()))
        ranked = sorted(classes, key=lambda label: -first.get(label, 0))
        gap = [f"({len(classes) - 2 * _ENDS_SHOWN:,} more)", *[""] * len(counts)]
        rows = [*map(row, ranked[:_ENDS_SHOWN]), gap, *map(row, ranked[-_ENDS_SHOWN:])]
    return format_table([f"{unit} of {len(classes):,} class(es)", *counts], rows).splitlines()
