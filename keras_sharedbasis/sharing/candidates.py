"""What each layer and each group of layers could become, at what cost and what loss."""

import dataclasses

import numpy as np

from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing.budget import Budget

Costs = tuple[int, ...]  # in the order of `Budget.costs`


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One thing that a layer could become."""

    factors: Factors | None  # None if it stays as it is
    costs: Costs
    priced_costs: Costs
    loss: float = 0.0
    error: float = 0.0  # as predicted, before its `Correction`

    @classmethod
    def unchanged(cls, target: Target, budget: Budget) -> "Candidate":
        costs = tuple(cost.of_kernel(target) for cost in budget.costs)
        return cls(None, costs, costs)

    @classmethod
    def of(
        cls, factors: Factors, budget: Budget, loss: float = 0.0, error: float = 0.0
    ) -> "Candidate":
        costs = tuple(cost.of_factors(factors) for cost in budget.costs)
        priced = tuple(cost.priced(factors, budget.rank_grid) for cost in budget.costs)
        return cls(factors, costs, priced, loss, error)

    @property
    def uses_basis(self) -> bool:
        return self.factors is not None and self.factors.basis is not None


@dataclasses.dataclass(eq=False)
class GroupOption:
    """One basis or none, and the candidates that this leaves each layer of a group."""

    candidates: dict[Target, list[Candidate]]
    basis: Basis | None = None
    basis_filters: np.ndarray | None = None  # a first fit of them

    def basis_costs(self, budget: Budget) -> np.ndarray:
        return np.array([cost.of_basis(self.basis) if self.basis else 0 for cost in budget.costs])


@dataclasses.dataclass(eq=False)
class Plan:
    """What becomes of one group."""

    option: GroupOption
    chosen: dict[Target, Candidate]

    @property
    def layers(self) -> list[Factors]:
        return [candidate.factors for candidate in self.chosen.values() if candidate.factors]

    @property
    def basis_users(self) -> int:
        return sum(candidate.uses_basis for candidate in self.chosen.values())

    def costs(self, budget: Budget) -> np.ndarray:
        own = np.sum([candidate.costs for candidate in self.chosen.values()], 0)
        return own + self.option.basis_costs(budget) if self.basis_users else own
