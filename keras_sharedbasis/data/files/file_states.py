"""Telling a file that was damaged from the start from one that went while it was in use."""

import os
from collections.abc import Iterable

import numpy as np

from keras_sharedbasis.utils.errors import UserError


class DataVanished(UserError):
    """Data that was there when it was opened can no longer be read."""

    @classmethod
    def at(cls, name: str) -> "DataVanished":
        return cls(f'"{name}" has vanished or changed while in use. Put the data back as it was.')


class FileStates:
    """The size of each file and the time of its last change, as they are now."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._states = np.fromiter(map(_state, paths), np.dtype((np.int64, 2)))

    @property
    def sizes(self) -> np.ndarray:
        """In bytes, and -1 for a broken link."""
        return self._states[:, 0]

    def has_changed(self, index: int, path: str) -> bool:
        return _state(path) != tuple(self._states[index])


def _state(path: str) -> tuple[int, int]:
    try:
        found = os.stat(path)  # noqa: PTH116 (a Path would take longer than the call)
    except OSError:
        return -1, -1
    return found.st_size, max(found.st_ctime_ns, found.st_mtime_ns)
