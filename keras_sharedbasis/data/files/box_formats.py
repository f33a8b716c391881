"""Naming the formats of boxes that cannot be read: Pascal VOC and YOLO."""

import collections
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.utils.errors import UserError

_FOLDERS_SEARCHED, _FILES_SNIFFED, _SNIFFED_BYTES = 100, 10, 2**12
# A class, then a box or a polygon, in fractions of the image.
_YOLO_START = re.compile(rb"\s*\d+(?=[ \t\d]*\.)([ \t]+[01](\.\d+)?(?!\S)){4}")


def refuse_box_formats(root: Folder) -> None:
    """Raise if a folder that has no labels that can be read has some in one of these formats."""
    for folder in itertools.islice(_breadth_first(root), _FOLDERS_SEARCHED):
        for name, suffix, matches in (
            ("Pascal VOC", ".xml", _is_voc_file),
            ("YOLO", ".txt", is_yolo_file),
        ):
            if file := next(filter(matches, folder.files(suffix)[:_FILES_SNIFFED]), None):
                raise UserError(
                    f'"{root.path}" has boxes in {name} format, such as "{file}", which cannot be '
                    "read. For --detector, convert them to COCO's JSON. For a classifier, put the "
                    "images in class folders, or add a table of file names and labels."
                ) from None


def refuse_box_file(path: Path) -> None:
    """The same for a file of such a data set, such as YOLO's data.yaml."""
    if path.is_file() and path.suffix.lower() in (".yaml", ".yml", ".xml"):
        refuse_box_formats(Folder(path.parent))


def is_yolo_file(path: Path) -> bool:
    return bool(_YOLO_START.match(_start_of(path)))


def _is_voc_file(path: Path) -> bool:
    start = _start_of(path)
    return b"<annotation" in start and b"<bndbox" in start


def _start_of(path: Path) -> bytes:
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_SNIFFED_BYTES)
    except OSError:
        pass
    return b""


def _breadth_first(root: Folder) -> Iterator[Folder]:
    waiting = collections.deque([root])
    while waiting:
        yield (folder := waiting.popleft())
        waiting += folder.subfolders
