"""What a factorisation is, with no weights: which layers, at which ranks, on which bases."""

import dataclasses
import math

from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.kernels.geometry import Sizes


@dataclasses.dataclass(frozen=True)
class Basis:
    """Filters that several layers share. Those that name the same one get the same variable."""

    name: str
    window: Sizes
    channels: int
    rank: int

    @classmethod
    def for_filters_of(cls, unfolding: Unfolding, name: str, rank: int) -> "Basis":
        return cls(name, unfolding.filter_window, unfolding.target.channels, rank)

    @property
    def parameters(self) -> int:
        return math.prod(self.window) * self.channels * self.rank


@dataclasses.dataclass(frozen=True)
class Factors:
    """What replaces one kernel: `[unique filters, basis] -> BN, if asked for -> coefficients`."""

    unfolding: Unfolding
    unique_rank: int
    basis: Basis | None = None
    basis_norm: bool = False

    @property
    def target(self) -> Target:
        return self.unfolding.target

    @property
    def shared_rank(self) -> int:
        return self.basis.rank if self.basis else 0

    @property
    def rank(self) -> int:
        return self.unique_rank + self.shared_rank

    @property
    def parameters(self) -> int:
        """The layer's own, without the basis."""
        per_filter = self.unfolding.coefficients_per_filter + (2 if self.basis_norm else 0)
        return self.unique_rank * self.unfolding.filter_size + self.rank * per_filter

    def macs(self, rank_multiple: int = 1) -> int:
        """A runtime computes filters in whole vectors, which a `rank_multiple` accounts for."""
        unfolding = self.unfolding
        computed = math.ceil(self.rank / rank_multiple) * rank_multiple
        of_filters = computed * unfolding.filter_size * unfolding.filter_positions
        return of_filters + self.rank * unfolding.coefficients_per_filter * self.target.positions


@dataclasses.dataclass(frozen=True)
class Factorization:
    """The factors of each layer that is replaced. All the bases share one mean in the penalty."""

    layers: tuple[Factors, ...]
    ortho_weight: float
