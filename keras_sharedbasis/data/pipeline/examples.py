"""One split as the arrays that a model takes. Worker processes load it, and no framework."""

import abc
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_sharedbasis.data.images.decoding import BadImage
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
    """Examples by number. It remembers which images are unreadable."""

    def __init__(self, source: str, spec: dict[str, Field]) -> None:
        self.source = source
        self.spec = spec
        self.skipped: set[int] = set()

    @property
    def originals(self) -> Any:
        """The `ImageSet` or `DetectionSet` that the examples are made from."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "skipped": set()}  # other threads may be adding to it

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def name(self, index: int) -> str: ...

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
        with _skipped_lock:
            if index not in self.skipped:
                self.skipped.add(index)
                notify(f'Skipping "{self.name(index)}": {reason}.')

    def mark_skipped(self, indices: list[int]) -> None:
        """Count images that an earlier start or another worker has named."""
        with _skipped_lock:
            self.skipped.update(indices)

    def skipped_indices(self) -> list[int]:
        with _skipped_lock:
            return sorted(self.skipped)
