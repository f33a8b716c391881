"""What a budget can limit."""

import abc

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing.rank_grid import RankGrid


class Cost(abc.ABC):
    """A count that adds up over a model's layers. No conversion makes it grow."""

    unit: str  # as in "1,000 parameters"
    is_time = False  # whether a limit on it asks for ranks that run fast
    is_saved_by_bases = False
    is_always_priced = False  # whether it is saved where that is cheap, with no limit of its own

    @abc.abstractmethod
    def of_model(self, analysis: LayerAnalysis) -> int: ...

    @abc.abstractmethod
    def of_kernel(self, target: Target) -> int:
        """Of a kernel that stays as it is."""

    @abc.abstractmethod
    def of_factors(self, factors: Factors) -> int:
        """Of what replaces a kernel, without its basis."""

    def of_basis(self, basis: Basis) -> int:
        return 0

    def priced(self, factors: Factors, grid: RankGrid) -> int:
        """What the allocation pays for, where that is more than what the limit counts."""
        return self.of_factors(factors)
