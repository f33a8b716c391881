"""Labelled images that can be read in any order, whatever they are stored in."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image

from keras_sharedbasis.data.files.file_list import FileList
from keras_sharedbasis.data.images.decoding import LeastSize, Stored, decode_image
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import places_in
from keras_sharedbasis.utils.errors import UserError, some_of


@dataclasses.dataclass(frozen=True, eq=False)
class ImageSet:
    """Images by number. Only their labels are held in memory, so it pickles cheaply."""

    source: str
    classes: tuple[str, ...]
    labels: np.ndarray
    stored_item: Callable[[int], Stored]
    name_item: Callable[[int], str]
    items: np.ndarray | None = None  # the source's numbers of a subset's images
    has_class_names: bool = True  # if not, `classes` are the labels written as text
    white_level: float | None = None  # of the images that have more than 8 bits
    checksum: int | None = None  # of all the source's images, if its format stores one

    @classmethod
    def of_files(
        cls, source: str, classes: tuple[str, ...], labels: np.ndarray, paths: Sequence[str]
    ) -> "ImageSet":
        check_not_output(paths)
        files = FileList(paths)
        return cls(source, classes, labels, files.path, files.path)

    def __len__(self) -> int:
        return len(self.labels)

    def _item(self, index: int) -> int:
        return index if self.items is None else int(self.items[index])

    def stored(self, index: int) -> Stored:
        """One image before decoding: its path, its file's bytes, or its pixels."""
        return self.stored_item(self._item(index))

    def read(self, index: int, least_size: LeastSize | None = None) -> Image.Image:
        """Decode one image as `decode_image` does, or raise `BadImage`."""
        return decode_image(self.stored(index), True, least_size, self.white_level)

    def name(self, index: int) -> str:
        return self.name_item(self._item(index))

    def subset(self, indices: np.ndarray) -> "ImageSet":
        items = indices if self.items is None else self.items[indices]
        return dataclasses.replace(self, labels=self.labels[indices], items=items)

    def aligned_to(self, classes: Sequence[str]) -> "ImageSet":
        """The same images, labelled by the place of their class's name in `classes`."""
        places = places_in(classes, self.classes)
        mapping = np.array([-1 if place is None else place for place in places], "int32")
        if unknown := [self.classes[c] for c in np.unique(self.labels) if mapping[c] < 0]:
            lacking = [name for place, name in enumerate(classes) if place not in mapping]
            hint = f" The known classes that it lacks are: {some_of(lacking)}." if lacking else ""
            raise UserError(
                f'"{self.source}" has classes that are not among those trained on: '
                f"{some_of(unknown)}. Rename or remove them.{hint}"
            )
        return dataclasses.replace(self, classes=tuple(classes), labels=mapping[self.labels])


Splits = dict[str, ImageSet]  # any of "train", "val" and "test"
