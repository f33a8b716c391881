"""A digest of what a data set's images hold, the same wherever they are copied or moved.

It covers the size of every file, and the content of a sample, so that it stays quick on a million.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.decoding import Stored
from keras_sharedbasis.data.pipeline.examples import Examples

# Runs store the digest, so that a change of these numbers would keep them from resuming.
_SAMPLED_IMAGES = 4096  # of each split
_WINDOWS, _WINDOW_BYTES = 4, 2**14  # what is read of each


def content_fingerprint(splits: Mapping[str, Examples]) -> str:
    digest = hashlib.sha256()
    for name in sorted(splits):
        digest.update(name.encode())
        for piece in _pieces(splits[name]):
            digest.update(piece)
    return digest.hexdigest()[:16]


def _pieces(examples: Examples) -> Iterator[bytes]:
    originals = examples.originals
    if isinstance(originals, ImageSet) and originals.checksum is not None:
        yield str(originals.checksum).encode()
        return
    if (files := examples.record_files()) is not None:
        yield files.sizes.astype("<i8").tobytes()
    count = min(len(examples), _SAMPLED_IMAGES)
    for index in (number * len(examples) // count for number in range(count)):
        yield _content(examples.stored(index))
        if isinstance(examples, DetectionExamples):
            objects = examples.annotations(index).objects
            yield json.dumps([[o["category_id"], *map(float, o["bbox"])] for o in objects]).encode()


def _content(stored: Stored | None) -> bytes:
    if isinstance(stored, bytes):
        return stored
    if not isinstance(stored, str | os.PathLike):
        return np.asarray(stored).tobytes()
    try:
        with Path(stored).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size <= _WINDOWS * _WINDOW_BYTES:
                return file.read()
            windows = []
            for window in range(_WINDOWS):
                file.seek(window * (size - _WINDOW_BYTES) // (_WINDOWS - 1))
                windows.append(file.read(_WINDOW_BYTES))
            return b"".join(windows)
    except OSError:  # training skips it
        return b""
