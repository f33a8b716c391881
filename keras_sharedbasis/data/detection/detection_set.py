"""Images with objects, whatever they are stored in."""

import collections
import dataclasses
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PIL import Image

from keras_sharedbasis.data.images.decoding import (
    BadImage,
    Encoded,
    LeastSize,
    decode_image,
    read_header,
)
from keras_sharedbasis.data.spool import Spool


@dataclasses.dataclass(frozen=True)
class Annotations:
    """One image's labels. `objects` are COCO annotations."""

    id: int | str
    width: int
    height: int
    objects: list[dict[str, Any]]


class SpooledAnnotations:
    """Labels kept on disk: COCO's would take gigabytes of memory in each worker process."""

    def __init__(self, listed: Sequence[Annotations]) -> None:
        packed = [pickle.dumps(labels) for labels in listed]
        self._bounds = np.cumsum([0, *map(len, packed)])
        self._spool = Spool(packed)

    def annotations(self, item: int) -> Annotations:
        start, stop = self._bounds[item : item + 2]
        return pickle.loads(self._spool.read(start, stop - start))  # only what was written above


@dataclasses.dataclass(frozen=True, eq=False)
class DetectionSet:
    """`annotations`, `stored`, `name` and `read` take one of `items`. It pickles cheaply."""

    source: str
    categories: dict[int, str]  # names by id, in the ids' order
    items: Sequence[int]
    annotations: Callable[[int], Annotations]
    stored: Callable[[int], Encoded]
    name: Callable[[int], str]
    has_masks: bool
    upright: bool = True  # the view that the boxes are in, where both fit an image's size
    white_level: float | None = None
    census: np.ndarray | None = None  # rows of (item, category id), if they are known at once
    mask_fault: str | None = None  # why masks that it was given cannot be used

    def __len__(self) -> int:
        return len(self.items)

    def read(self, item: int, least_size: LeastSize | None = None) -> Image.Image:
        """Decode one image in the view that it was labelled in, or raise `BadImage`."""
        source, labels = self.stored(item), self.annotations(item)
        header = read_header(source)
        # Some tools label the pixels as stored, and others as EXIF turns them.
        for upright in (self.upright, not self.upright):
            if (header.upright_size if upright else header.size) == (labels.width, labels.height):
                turn = upright and header.orientation != 1
                return decode_image(source, turn, least_size, self.white_level)
        width, height = header.size
        raise BadImage(f"it is {width}×{height}, not the size that its labels give")

    def object_counts(self) -> collections.Counter[int] | None:
        """How many objects it has of each category id."""
        if self.census is None:
            return None
        return collections.Counter(self.census[np.isin(self.census[:, 0], self.items), 1].tolist())

    def subset(self, indices: Sequence[int]) -> "DetectionSet":
        return dataclasses.replace(self, items=[self.items[index] for index in sorted(indices)])
