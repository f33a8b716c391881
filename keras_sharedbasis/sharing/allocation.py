"""Spending a budget where it saves the most loss.

Each cost has a price, in units of loss. Every group and layer takes the candidate that minimises
its loss plus its costs, and the prices rise until the limits are met.
"""

import numpy as np

from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Candidate, GroupOption, Plan

_BALANCE_STEPS = 7
_PRICE_STEPS = 30
_PRICE_EXPONENTS = (-90.0, 40.0)  # powers of ten


def allocate(
    groups: list[list[GroupOption]],
    smallest: dict[Target, Candidate],
    budget: Budget,
    limits: np.ndarray,
) -> list[Plan]:
    """A plan for each group, within `limits` on the costs of all their layers together.

    Args:
        groups: The options of each group, the first of which has no basis.
        smallest: For each layer, a candidate of that first option. Together they fit.
        budget: Which costs there are, and which of them are priced.
        limits: One for each cost.
    """
    tables = [_Table(options, budget) for options in groups]
    tried = [[_plan_of(options[0], smallest) for options in groups]]

    def total(plans: list[Plan]) -> np.ndarray:
        return np.sum([plan.costs(budget) for plan in plans], 0)

    def lowest_price_that_fits(weights: np.ndarray) -> list[Plan]:
        low, high = _PRICE_EXPONENTS
        for _ in range(_PRICE_STEPS):
            middle = (low + high) / 2
            plans = [table.best(10**middle * (weights / limits)) for table in tables]
            low, high = (low, middle) if np.all(total(plans) <= limits) else (middle, high)
        tried.append([table.best(10**high * (weights / limits)) for table in tables])
        return tried[-1]

    # The weights say how the price is divided among the costs. They move to the limit that binds.
    only = np.eye(len(limits))
    weights = only[budget.priced[0]]
    lowest_price_that_fits(weights)
    for count, index in enumerate(budget.priced[1:], 1):
        lowest_price_that_fits(only[index])
        low, high, earlier = 0.0, 1.0, weights
        for _ in range(_BALANCE_STEPS):
            fraction = (low + high) / 2
            weights = (1 - fraction) * earlier + fraction * only[index]
            used = total(lowest_price_that_fits(weights)) / limits
            is_binding = used[index] > used[budget.priced[:count]].max()
            low, high = (fraction, high) if is_binding else (low, fraction)
    best = min((plans for plans in tried if np.all(total(plans) <= limits)), key=_loss)
    while _improve_one_layer(best, (limits - total(best)).tolist()):
        pass
    return best


def _plan_of(option: GroupOption, wanted: dict[Target, Candidate]) -> Plan:
    chosen = {
        target: next(c for c in candidates if c.factors == wanted[target].factors)
        for target, candidates in option.candidates.items()
    }
    return Plan(option, chosen)


def _loss(plans: list[Plan]) -> float:
    return sum(candidate.loss for plan in plans for candidate in plan.chosen.values())


class _Table:
    """A group's options as arrays of (option, layer, candidate)."""

    def __init__(self, options: list[GroupOption], budget: Budget) -> None:
        self._options = options
        most = max(len(listed) for option in options for listed in option.candidates.values())
        shape = (len(options), len(options[0].candidates), most)
        self._losses, self._costs = np.full(shape, np.inf), np.zeros((*shape, len(budget.costs)))
        for row, option in enumerate(options):
            for column, listed in enumerate(option.candidates.values()):
                self._losses[row, column, : len(listed)] = [c.loss for c in listed]
                self._costs[row, column, : len(listed)] = [c.priced_costs for c in listed]
        self._basis_costs = np.array([option.basis_costs(budget) for option in options])

    def best(self, prices: np.ndarray) -> Plan:
        values = self._losses + self._costs @ prices
        row = np.argmin(values.min(2).sum(1) + self._basis_costs @ prices)
        option = self._options[row]
        pairs = zip(option.candidates.items(), values[row].argmin(1), strict=True)
        return Plan(option, {target: listed[index] for (target, listed), index in pairs})


def _improve_one_layer(plans: list[Plan], spare: list[int]) -> bool:
    """Ranks move in coarse steps, so single layers take up what a common price leaves unspent."""
    best_gain, best = 0.0, None
    for plan in plans:
        users = plan.basis_users
        for target, old in plan.chosen.items():
            for new in plan.option.candidates[target]:
                if new.loss >= old.loss:
                    continue
                extra = [a - b for a, b in zip(new.costs, old.costs, strict=True)]
                if any(needed > left for needed, left in zip(extra, spare, strict=True)):
                    continue
                users_after = users + new.uses_basis - old.uses_basis
                if users_after == 1 and users != 1:  # no basis is made or kept for one layer
                    continue
                used = max(needed / (left + 1) for needed, left in zip(extra, spare, strict=True))
                if (gain := (old.loss - new.loss) / max(used, 1e-12)) > best_gain:
                    best_gain, best = gain, (plan, target, new)
    if best is not None:
        plan, target, new = best
        plan.chosen[target] = new
    return best is not None
