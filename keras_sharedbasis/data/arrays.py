"""Images held in an `.npz` file."""

import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_sharedbasis.data.image_set import ImageSet, Splits
from keras_sharedbasis.data.images.decoding import MAX_PIXELS
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import SPLITS, number_classes, places_in, split_of
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.spool import Spool
from keras_sharedbasis.utils.errors import UserError, first_line

_CHUNK_BYTES = 2**22
_CHANNELS = (1, 3, 4)
_SPLIT_WORD = "(train(?:ing)?|val(?:id|idation)?|eval|dev|test(?:ing)?)?"
_KEYS = {  # such as images, x_train and val_labels, with only their letters
    "images": re.compile(f"{_SPLIT_WORD}(?:x|images?|imgs?|data){_SPLIT_WORD}"),
    "labels": re.compile(f"{_SPLIT_WORD}(?:y|labels?|targets?){_SPLIT_WORD}"),
}
_CLASS_KEYS = ("classes", "class_names", "label_names", "target_names")


class _SpooledImages:
    """An array of images, unpacked to a temporary file so that it need not fit in memory."""

    def __init__(self, stream: IO[bytes], path: Path, key: str) -> None:
        header = np.lib.format
        old = header.read_magic(stream) == (1, 0)
        read_header = header.read_array_header_1_0 if old else header.read_array_header_2_0
        self.shape, fortran_order, self._dtype = read_header(stream)
        self._check_layout(path)
        self.source = str(path) if key == "images" else f"{path}:{key}"

        def checked(chunk: np.ndarray) -> bytes:
            if not np.isfinite(chunk).all():
                raise UserError(f'The images in "{path}" hold NaN or infinity. Remove those.')
            return chunk.tobytes()

        self._spool = Spool(map(checked, self._chunks(stream, fortran_order)))
        if self._spool.size != math.prod(self.shape) * self._dtype.itemsize:
            raise ValueError("the images end early")

    def _check_layout(self, path: Path) -> None:
        shape = self.shape
        is_colour = len(shape) == 4 and (shape[3] in _CHANNELS or shape[1] in _CHANNELS)
        if self._dtype.kind not in "fiub" or not (is_colour or len(shape) == 3) or 0 in shape:
            raise UserError(
                f'The images in "{path}" are {self._dtype} of shape {shape}. '
                "Save one array of numbers of shape (images, height, width, 3)."
            )
        if math.prod(shape[1:]) > 4 * MAX_PIXELS:
            raise UserError(f'The images in "{path}" exceed {MAX_PIXELS:,} pixels. Shrink them.')

    def _chunks(self, stream: IO[bytes], fortran_order: bool) -> Iterator[np.ndarray]:
        if fortran_order:  # each image is spread over the whole file
            yield np.frombuffer(stream.read(), self._dtype).reshape(self.shape, order="F")
        while data := stream.read(_CHUNK_BYTES):
            yield np.frombuffer(data, self._dtype)

    def name(self, item: int) -> str:
        return f"{self.source}[{item}]"

    def read(self, item: int) -> np.ndarray:
        size = math.prod(self.shape[1:]) * self._dtype.itemsize
        pixels = np.frombuffer(self._spool.read(item * size, size), self._dtype).reshape(
            self.shape[1:]
        )
        if pixels.ndim == 3 and pixels.shape[2] not in _CHANNELS:
            pixels = pixels.transpose(1, 2, 0)
        if pixels.shape[2:] == (1,):
            pixels = pixels[..., 0]
        return pixels


def open_arrays(path: Path, need_labels: bool = True) -> Splits:
    """Read `images` and `labels`, or each split's, such as `x_train` or `val_labels`."""
    check_not_output([path])
    try:
        with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as arrays:
            image_keys, label_keys = (_keys_by_split(arrays.files, role, path) for role in _KEYS)
            if not image_keys or (need_labels and not image_keys.keys() & label_keys.keys()):
                raise UserError(
                    f'"{path}" holds {", ".join(arrays.files) or "nothing"}. '
                    "Save it with np.savez(path, images=..., labels=...)."
                )
            names = next((arrays[k] for k in _CLASS_KEYS if need_labels and k in arrays), None)
            splits = {}
            for split, key in image_keys.items():
                if need_labels and split not in label_keys:
                    if split != "test":
                        raise UserError(f'"{path}" has no labels for {key}. Add {split}_labels.')
                    note(f'Not using {key} of "{path}": it has no labels.')
                    continue
                with archive.open(f"{key}.npy") as stream:
                    images = _SpooledImages(stream, path, key)
                count = images.shape[0]
                labels = arrays[label_keys[split]] if need_labels else np.zeros(count, int)
                splits[split] = ImageSet(
                    images.source,
                    *_read_labels(labels, names, count, path),
                    images.read,
                    images.name,
                    has_class_names=names is not None or labels.dtype.kind in "US",
                    checksum=archive.getinfo(f"{key}.npy").CRC,
                )
            return splits
    except UserError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError) as error:
        raise UserError(
            f'Cannot read "{path}" ({first_line(error)}). '
            "Save it again with np.savez, using arrays of numbers or strings."
        ) from None


def _keys_by_split(keys: list[str], role: str, path: Path) -> dict[str, str]:
    found: dict[str, str] = {"train": role} if role in keys else {}
    for key in keys:
        if match := _KEYS[role].fullmatch(re.sub("[^a-z]", "", key.lower())):
            split = split_of(match[1] or match[2] or "train") or "train"
            if (taken := found.setdefault(split, key)) == key:
                continue
            if taken != role:
                raise UserError(
                    f'Either {taken} or {key} could be the {split} {role} of "{path}". Keep one.'
                )
            note(f'Not using {key} of "{path}", which also has {role}.')
    return {split: found[split] for split in SPLITS if split in found}


def _as_text(values: np.ndarray) -> list[str]:
    items: list[Any] = values.ravel().tolist()
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items]


def _read_labels(
    labels: np.ndarray, names: np.ndarray | None, count: int, path: Path
) -> tuple[tuple[str, ...], np.ndarray]:
    if labels.shape in ((count, 1), (1, count)):
        labels = labels.ravel()
    if labels.ndim == 2 and len(labels) == count and labels.dtype.kind in "fiub":
        if not (np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all()):
            raise UserError(f'The labels in "{path}" are not one-hot. Give each image one class.')
        labels = labels.argmax(1)
    if labels.shape != (count,):
        raise UserError(
            f'"{path}" has {count} images but labels of shape {labels.shape}. Give one for each.'
        )
    classes = None if names is None else _as_text(names)
    if classes is not None and len(set(classes)) < len(classes):
        raise UserError(f'The classes in "{path}" repeat a name. Make them distinct.')
    if labels.dtype.kind in "US":
        values, indices = number_classes(_as_text(labels))
        places = places_in(classes or (), values)
        if classes is None or None in places:
            return values, indices
        return tuple(classes), np.array(places)[indices]
    if labels.dtype.kind not in "fiub" or not ((labels >= 0) & (labels % 1 == 0)).all():
        raise UserError(f'The labels in "{path}" must be names, or whole numbers from 0.')
    labels = labels.astype("int64")
    if classes is None:
        numbers, indices = np.unique(labels, return_inverse=True)
        return tuple(_as_text(numbers)), indices
    if labels.max() >= len(classes):
        raise UserError(
            f'"{path}" has label {labels.max()} but {len(classes)} classes. Number them from 0.'
        )
    return tuple(classes), labels
