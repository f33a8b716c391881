"""Spending the parameters where they save the most error.

Each parameter has one price, in units of error. Every group and layer takes the ranks that
minimise its error plus the price of its parameters, and the price rises until the budget is met.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from keras_sharedbasis.sharing import fitting
from keras_sharedbasis.sharing.calibration import Measured

_RANKS_TRIED = 12
_RANKS_TRIED_IF_SMALL = 64  # for a span of up to 256 dimensions, where each costs little


@dataclasses.dataclass(eq=False)
class Option:
    """One basis that a group could have."""

    basis: np.ndarray  # of the shared rank
    members: list[int]  # the layers that may use it; the others have only unique filters
    curves: list[np.ndarray]  # each layer's error, by its unique rank


@dataclasses.dataclass(eq=False)
class Plan:
    measured: Measured
    option: Option
    unique_ranks: list[int | None]  # None for a layer that stays as it is
    parameters: int
    error: float

    @property
    def users(self) -> list[int]:
        return [index for index in self.option.members if self.unique_ranks[index] is not None]


def list_options(measured: Measured, use_bases: bool = True) -> list[Option]:
    """Bases of several ranks: for the whole group, and for each set of layers of equal width."""
    layers, size = measured.layers, measured.group.filter_size
    nothing = np.zeros((measured.span.shape[1], 0))
    alone = [fitting.error_curves(layer, nothing, [0])[0] for layer in layers]
    if not use_bases:
        return [Option(nothing, [], alone)]
    everyone = tuple(range(len(layers)))
    alike = {tuple(i for i in everyone if layers[i].filters == a.filters) for a in layers}
    tried = _RANKS_TRIED if len(nothing) > 256 else _RANKS_TRIED_IF_SMALL
    options = []
    for members in sorted(chosen for chosen in {everyone, *alike} if len(chosen) > 1):
        filters = sum(layers[index].filters for index in members)
        break_even = size * filters / (size + filters)
        ranks = sorted({max(int(r), 1) for r in np.linspace(0, break_even, tried, False)})
        basis = fitting.joint_basis([layers[index] for index in members])
        shared = {index: fitting.error_curves(layers[index], basis, ranks) for index in members}
        for step, rank in enumerate(ranks):
            curves = [shared[i][step] if i in members else alone[i] for i in everyone]
            options.append(Option(basis[:, :rank], list(members), curves))
    return options


def _plan(measured: Measured, option: Option, price: float) -> Plan:
    size, rank = measured.group.filter_size, option.basis.shape[1]
    plan = Plan(measured, option, [], 0, 0.0)
    for index, (layer, curve) in enumerate(zip(measured.layers, option.curves, strict=True)):
        unique = np.arange(len(curve))
        total = unique + (rank if index in option.members else 0)
        costs = np.append(unique * size + total * layer.filters, size * layer.filters)
        errors = np.append(np.where(total > 0, curve, np.inf), 0)
        best = int(np.argmin(errors + price * costs))
        plan.unique_ranks.append(best if best < len(curve) else None)
        plan.parameters += int(costs[best])
        plan.error += errors[best]
    plan.parameters += size * rank * bool(plan.users)
    return plan


def _cheapest_price_within(budget: int, plans_at: Callable[[float], list[Plan]]) -> list[Plan]:
    low, high = -60.0, 30.0  # powers of ten
    for _ in range(40):
        middle = (low + high) / 2
        fits = sum(plan.parameters for plan in plans_at(10**middle)) <= budget
        low, high = (low, middle) if fits else (middle, high)
    return plans_at(10**high)


def allocate(options: dict[Measured, list[Option]], budget: int) -> list[Plan]:
    """The plan for each group, with at most `budget` parameters in all."""

    def best_plans(price: float) -> list[Plan]:
        def value(plan: Plan) -> float:
            return plan.error + price * plan.parameters

        size = {measured: measured.group.parameters for measured in options}
        plans = []
        for measured, choices in options.items():
            untouched = Plan(measured, choices[0], [None] * len(measured.layers), size[measured], 0)
            plans.append(min(untouched, *(_plan(measured, c, price) for c in choices), key=value))
        return plans

    plans = _cheapest_price_within(budget, best_plans)

    # Shared ranks come in coarse steps, so unique filters take up what they leave unspent.
    def same_bases(price: float) -> list[Plan]:
        return [p if not p.error else _plan(p.measured, p.option, price) for p in plans]

    return _cheapest_price_within(budget, same_bases)
