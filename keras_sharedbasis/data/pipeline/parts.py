"""A part is what one replica gets of a batch. It depends only on the seed and its number.

That makes a resumed run see what an unbroken one would, on any number of devices, whichever
thread or process loads it.
"""

import abc
import dataclasses
import functools
import math
import threading
from typing import NamedTuple

import numpy as np

from keras_sharedbasis.data.pipeline.examples import Example, Examples, Field, OnUnreadable

_order_lock = threading.Lock()


class Part(NamedTuple):
    arrays: dict[str, np.ndarray]
    unreadable: dict[int, str]  # what is wrong, by index


class Parts(abc.ABC):
    """Parts of `size` examples, by number."""

    def __init__(self, examples: Examples, size: int, spec: dict[str, Field]) -> None:
        self.examples, self.size, self.spec = examples, size, spec

    @abc.abstractmethod
    def _example_at(self, position: int, on_unreadable: OnUnreadable) -> Example: ...

    def load(self, number: int) -> Part:
        unreadable: dict[int, str] = {}
        positions = range(number * self.size, (number + 1) * self.size)
        rows = [self._example_at(position, unreadable.__setitem__) for position in positions]
        arrays = {
            key: _stack([row[key] for row in rows], field.dtype) for key, field in self.spec.items()
        }
        return Part(arrays, unreadable)


class TrainingParts(Parts):
    """Shuffled and augmented, epoch after epoch. The next readable image replaces a bad one."""

    def __init__(self, examples: Examples, size: int, batch_size: int, seed: int) -> None:
        super().__init__(examples, size, examples.spec)
        self._seed = seed
        self._epoch_length = batch_size * steps_per_epoch(len(examples), batch_size)

    def _example_at(self, position: int, on_unreadable: OnUnreadable) -> Example:
        epoch, place = divmod(position, self._epoch_length)
        with _order_lock:  # or every thread would shuffle at an epoch's start
            order = _order(len(self.examples), self._seed, epoch)
        rng = np.random.default_rng([self._seed, epoch, place, 1])
        return self.examples.first_readable(int(order[place % len(order)]), rng, on_unreadable)


class EvaluationParts(Parts):
    """Every example once, with its `"index"`. That is -1 for filler and unreadable images."""

    def __init__(self, examples: Examples, size: int) -> None:
        super().__init__(examples, size, {**examples.spec, "index": Field((), "int32")})
        self._filler = {**examples.first_readable(), "index": np.array(-1)}

    def _example_at(self, position: int, on_unreadable: OnUnreadable) -> Example:
        if position >= len(self.examples):
            return self._filler
        example = self.examples.try_load(position, None, on_unreadable)
        return self._filler if example is None else {**example, "index": np.array(position)}


@dataclasses.dataclass(frozen=True)
class Shard:
    """The parts that one host loads: of each of `elements`, those for its own replicas."""

    parts: Parts
    elements: range
    replicas: int
    own_replicas: range

    def __len__(self) -> int:
        return len(self.elements) * len(self.own_replicas)

    def __getitem__(self, place: int) -> Part:
        element, own = divmod(place, len(self.own_replicas))
        return self.parts.load(self.elements[element] * self.replicas + self.own_replicas[own])


def steps_per_epoch(examples: int, batch_size: int) -> int:
    """The last batch is filled from the epoch's first images, since replicas need even ones."""
    return math.ceil(examples / batch_size)


@functools.lru_cache(maxsize=2)
def _order(count: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(count)


def _stack(arrays: list[np.ndarray], dtype: str) -> np.ndarray:
    """Stack arrays, padding the smaller ones with zeros at their ends."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays, dtype)
    batch: np.ndarray = np.zeros((len(arrays), *map(max, zip(*shapes, strict=True))), dtype)
    for row, array in zip(batch, arrays, strict=True):
        row[tuple(slice(size) for size in array.shape)] = array
    return batch
