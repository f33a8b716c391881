"""One split as the arrays that a model takes. Worker processes load it, and no framework."""

import abc
import os
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.files.file_states import DataVanished, FileStates
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.decoding import BadImage, Stored
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError

Example = dict[str, np.ndarray]
OnUnreadable = Callable[[int, str], None]  # is given an image's index, and what is wrong with it

_skipped_lock = threading.Lock()


class Field(NamedTuple):
    """One array of an example. A side of `None` is padded to the longest in its batch."""

    shape: tuple[int | None, ...]
    dtype: str


class Examples(abc.ABC):
    """Examples by number. It remembers which images are unreadable.

    One that was damaged from the start is skipped. One that goes later raises `DataVanished`, since
    a result from what is left would pass for one from the whole.
    """

    def __init__(self, source: str, spec: dict[str, Field]) -> None:
        self.source = source
        self.spec = spec
        self.skipped: set[int] = set()
        self._files: FileStates | None = None

    @property
    def originals(self) -> ImageSet | DetectionSet:
        """The images that the examples are made from."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        # Other threads may be adding to the one, the other is large, and workers need neither.
        return {**vars(self), "skipped": set(), "_files": None}

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def name(self, index: int) -> str: ...

    def stored(self, index: int) -> Stored | None:
        """One image before decoding, unless the examples are made up."""
        return None

    def record_files(self) -> FileStates | None:
        """The state of the images' files when this was first called, if they are files."""
        if self._files is None and len(self) and isinstance(self.stored(0), str):
            self._files = FileStates(str(self.stored(index)) for index in range(len(self)))
        return self._files

    @abc.abstractmethod
    def load(self, index: int, rng: np.random.Generator | None) -> Example:
        """One example, augmented if there is a generator. May raise `BadImage`."""

    def try_load(
        self,
        index: int,
        rng: np.random.Generator | None = None,
        on_unreadable: OnUnreadable | None = None,
    ) -> Example | None:
        try:
            return self.load(index, rng)
        except BadImage as error:
            self._check_unchanged(index)
            (on_unreadable or self.skip)(index, str(error))
            return None

    def first_readable(
        self,
        start: int = 0,
        rng: np.random.Generator | None = None,
        on_unreadable: OnUnreadable | None = None,
    ) -> Example:
        """The example at `start`, or if it is unreadable, the next that is not."""
        for offset in range(len(self)):
            example = self.try_load((start + offset) % len(self), rng, on_unreadable)
            if example is not None:
                return example
        raise UserError(f'None of the images in "{self.source}" can be read. Check the files.')

    def skip(self, index: int, reason: str) -> None:
        """Count an unreadable image, and name it the first time."""
        self._check_unchanged(index)  # a worker process may have found it
        with _skipped_lock:
            if index not in self.skipped:
                self.skipped.add(index)
                notify(f'Skipping "{self.name(index)}": {reason}.')

    def _check_unchanged(self, index: int) -> None:
        """Stop unless an unreadable image's file is as it was, or was already being skipped."""
        if index in self.skipped or not isinstance(path := self.stored(index), str):
            return
        if not os.path.lexists(path) or (self._files and self._files.has_changed(index, path)):
            raise DataVanished.at(path) from None

    def mark_skipped(self, indices: list[int]) -> None:
        """Count images that an earlier start or another worker has named."""
        with _skipped_lock:
            self.skipped.update(indices)

    def skipped_indices(self) -> list[int]:
        with _skipped_lock:
            return sorted(self.skipped)
