"""The ranks that are worth trying. CPU kernels compute 8 or 16 channels at a time."""

import dataclasses

from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.targets import Target, Unfolding

_SMALL_RANKS = (1, 2, 4, 8)
# For speed, the factors must save this fraction of the MACs, to pay for the tensor between them.
_MIN_SAVING = 0.1


@dataclasses.dataclass(frozen=True)
class RankGrid:
    favours_speed: bool

    def multiple(self, target: Target) -> int:
        """What a layer's ranks are multiples of."""
        if target.filters >= 64:
            return 16
        return 8 if self.favours_speed else 1

    def ranks(self, unfolding: Unfolding) -> list[int]:
        """The ranks that fill vectors, or are small, and that add no arithmetic."""
        allowed_macs = unfolding.target.macs * (1 - _MIN_SAVING if self.favours_speed else 1)
        affordable = int(allowed_macs // Factors(unfolding, unique_rank=1).macs())
        highest = min(unfolding.filter_size, unfolding.coefficients_per_filter, affordable)
        multiple = self.multiple(unfolding.target)
        return [r for r in range(1, highest + 1) if r % multiple == 0 or r in _SMALL_RANKS]


FINEST_GRID = RankGrid(favours_speed=False)  # it holds the ranks of every other
