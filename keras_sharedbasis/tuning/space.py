"""The candidates of a search, and which of them are within its budget."""

import abc
import collections
from collections.abc import Iterator
from typing import Any

import keras

from keras_sharedbasis.graph.profiling import Profile
from keras_sharedbasis.utils.errors import UserError

Values = dict[str, Any]

ORTHO_WEIGHTS = [0.0, 1.0, 10.0, 100.0]


class Space(abc.ABC):
    choices: dict[str, list[Any]]  # of each hyperparameter, from the smallest network upwards
    baseline: str  # the name of the unshared network

    @property
    @abc.abstractmethod
    def smallest(self) -> Values: ...

    @abc.abstractmethod
    def name(self, values: Values) -> str: ...

    @abc.abstractmethod
    def counts(self, values: Values) -> Profile:
        """Those of a candidate, without building it."""

    @abc.abstractmethod
    def fits(self, values: Values) -> bool:
        """Whether these are a candidate within the budget. No two such are the same network."""

    @abc.abstractmethod
    def within_budget(self, values: Values) -> Values:
        """These values, with ranks lowered until the candidate fits."""

    @abc.abstractmethod
    def build(self, values: Values, ortho_weight: float) -> keras.Model: ...

    def promising(self) -> Iterator[Values]:
        """The candidates to try before any random one."""
        return iter(())

    def check_budget(self) -> None:
        if not self.fits(self.smallest):
            counts = self.counts(self.smallest)
            raise UserError(
                f"No candidate is within the budget. The smallest is {self.name(self.smallest)}, "
                f"with {counts.parameters:,} parameters and {counts.macs:,} MACs. Allow that."
            )

    def nearest_within_budget(self, values: Values) -> Iterator[Values]:
        """Every network that fits, from `within_budget(values)` outwards."""
        seen = [self.within_budget(values)]
        waiting = collections.deque(seen)
        while waiting:
            yield (current := waiting.popleft())
            for name, options in self._size_choices.items():
                place = options.index(current[name])
                for option in reversed(options[max(place - 1, 0) : place + 2]):
                    neighbour = {**current, name: option}
                    if neighbour not in seen and self.fits(neighbour):
                        seen.append(neighbour)
                        waiting.append(neighbour)

    @property
    def _size_choices(self) -> dict[str, list[Any]]:
        return {name: options for name, options in self.choices.items() if name != "ortho_weight"}
