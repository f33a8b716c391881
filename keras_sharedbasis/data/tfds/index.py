"""Where each example of a prepared TFDS split is, and its label. Each is found once, and kept."""

import contextlib
import hashlib
import os
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from keras_sharedbasis.data.tfds.records import Records, TFRecordFiles
from keras_sharedbasis.data.tfds.setup import import_tfds
from keras_sharedbasis.utils.console import notify, progress_bar
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import atomic_path

_RECORD_HEADER = struct.Struct("<QI")  # a TFRecord's length and its checksum
_RECORD_FOOTER_BYTES = 4
_SLOW_BYTES = 2**30  # indexing more than this is announced


def open_records(builder: Any, split: str, image_key: str) -> Records:
    import tensorflow as tf

    shards = _shards(builder, split)
    file_format = builder.info.file_format.value if builder.info.file_format else "tfrecord"
    files: Any
    if file_format == "tfrecord":
        files = TFRecordFiles(shards, _kept(builder, split, "places", lambda: _places(shards)))
    elif file_format == "array_record":
        from array_record.python.array_record_data_source import ArrayRecordDataSource

        files = ArrayRecordDataSource(shards)
    else:
        raw = import_tfds().decode.DeserializeMethod.RAW_BYTES
        files = builder.as_data_source(split, deserialize_method=raw)
    example = tf.train.Example.DESCRIPTOR.file
    schema = tuple(file.serialized_pb for file in (*example.dependencies, example))
    return Records(f"{builder.name}/{split}", files, schema, image_key)


def labels_of(builder: Any, split: str, records: Records, key: str) -> np.ndarray:
    """Every example's label."""

    def read_labels() -> np.ndarray:
        with contextlib.suppress(OSError, ValueError, EOFError):  # as the first release kept them
            if len(
                labels := np.load(Path(builder.data_dir, f"sharedbasis-{split}-{key}.npy"))
            ) == len(records):
                return labels
        items = progress_bar(iterable=range(len(records)), desc=f"Reading the labels of {split}")
        return np.fromiter((records.features(i)[key].int64_list.value[0] for i in items), "int32")

    return _kept(builder, split, key, read_labels)


def _shards(builder: Any, split: str) -> list[str]:
    return [str(part.filename) for part in builder.info.splits[split].file_instructions]


def _kept(builder: Any, split: str, kind: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """An index, from beside the data or from the user's cache, unless the shards have changed."""
    stats = [Path(shard).stat() for shard in _shards(builder, split)]
    stamp = np.array([(stat.st_size, int(stat.st_mtime)) for stat in stats])
    home, name = Path(builder.data_dir).resolve(), f"sharedbasis-{split}-{kind}.npz"
    digest = hashlib.sha256(os.fsencode(home)).hexdigest()[:16]
    caches = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    cache = caches / "keras-sharedbasis" / f"{builder.name}-{digest}"
    for folder in (home, cache):
        damaged = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile)
        with contextlib.suppress(*damaged), np.load(folder / name) as kept:
            if np.array_equal(kept["stamp"], stamp):
                return kept["index"]
    if sum(stat.st_size for stat in stats) > _SLOW_BYTES:
        notify(f'Indexing "{builder.name}/{split}" ({kind}). This is done once.')
    index = compute()
    for folder in (home, cache):
        with contextlib.suppress(OSError):  # it may be read-only
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(folder / name) as draft:
                np.savez(draft, stamp=stamp, index=index)
            return index
    notify(f'Cannot keep the index of "{home}" there or in "{cache}": each start will make it.')
    return index


def _places(shards: list[str]) -> np.ndarray:
    """Rows of (shard, offset, length)."""
    names = progress_bar(iterable=shards, desc="Indexing", unit="file")
    return np.concatenate([_places_in(shard, Path(name)) for shard, name in enumerate(names)])


def _places_in(shard: int, path: Path) -> np.ndarray:
    places, offset, size = [], 0, path.stat().st_size
    with path.open("rb", buffering=0) as file:
        while offset + _RECORD_HEADER.size <= size:
            file.seek(offset)
            length, _ = _RECORD_HEADER.unpack(file.read(_RECORD_HEADER.size))
            places.append((shard, offset + _RECORD_HEADER.size, length))
            offset += _RECORD_HEADER.size + length + _RECORD_FOOTER_BYTES
    if offset != size:
        raise UserError(f'"{path}" is cut short or damaged. Prepare the data set again.')
    return np.array(places, "int64").reshape(-1, 3)
