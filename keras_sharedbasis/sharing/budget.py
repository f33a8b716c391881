"""Limits on a model's costs, by name."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing import costs
from keras_sharedbasis.sharing.cost import Cost
from keras_sharedbasis.sharing.rank_grid import RankGrid
from keras_sharedbasis.utils.discovery import modules_in
from keras_sharedbasis.utils.errors import UserError, did_you_mean

if TYPE_CHECKING:
    from keras_sharedbasis.sharing.candidates import Candidate
    from keras_sharedbasis.sharing.measurements import Measurements


@functools.cache
def known_costs() -> dict[str, Cost]:
    """By the name of its limit. Those that are always priced come first."""
    found = {f"max_{name}": module.COST for name, module in modules_in(costs).items()}
    return dict(sorted(found.items(), key=lambda item: not item[1].is_always_priced))


class Budget:
    """Every array of costs in a conversion is in the order of `costs`.

    Args:
        limits: By names such as `max_macs`: a count, a fraction if below 1, or None.
        known: The cost of each name, if not `known_costs`.
    """

    def __init__(
        self, limits: Mapping[str, float | None], known: Mapping[str, Cost] | None = None
    ) -> None:
        known = known or known_costs()
        for name, limit in limits.items():
            if name not in known:
                hint = did_you_mean(name, known)
                raise UserError(f'Unknown budget "{name}".{hint} Choose from {", ".join(known)}.')
            is_number = isinstance(limit, numbers.Real) and not isinstance(limit, bool)
            if limit is not None and not (is_number and 0 <= limit < math.inf):
                raise UserError(f"{name} must be a count, or a fraction below 1, not {limit!r}.")
        self.costs = list(known.values())
        self._limits = [limits.get(name) for name in known]
        limited = [known[name] for name, limit in limits.items() if limit is not None]
        if not limited:
            raise UserError(f"Give a budget: one or more of {', '.join(known)}.")
        self.priced = [n for n, c in enumerate(self.costs) if c.is_always_priced or c in limited]
        self.rank_grid = RankGrid(favours_speed=any(cost.is_time for cost in limited))
        self.is_helped_by_bases = any(cost.is_saved_by_bases for cost in limited)

    def variants(
        self, target: Target, candidate: "Candidate", measurements: "Measurements"
    ) -> list["Candidate"]:
        """The ways in which a candidate could be stored, the cheapest first."""
        return [candidate]

    def of_model(self, analysis: LayerAnalysis) -> np.ndarray:
        return np.array([cost.of_model(analysis) for cost in self.costs])

    def allowed(self, analysis: LayerAnalysis) -> np.ndarray:
        """The most of each cost that the whole result may have, which is never more than now."""
        counts = []
        for limit, whole in zip(self._limits, self.of_model(analysis), strict=True):
            count = whole if limit is None else limit * whole if limit < 1 else limit
            counts.append(min(math.floor(count), whole))
        return np.array(counts)
