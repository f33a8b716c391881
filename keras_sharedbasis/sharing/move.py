"""A way in which `share` can make layers smaller, and all that the moves offer together."""

from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.sharing import moves
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Candidate, GroupOption
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.utils.discovery import modules_in


class Move:
    """A subclass overrides what it needs. One object serves every budget of one conversion."""

    def unfoldings(self, target: Target) -> list[Unfolding]:
        """The views of a kernel that calibration must measure for this move."""
        return []

    def layer_factors(self, target: Target, budget: Budget) -> list[Factors]:
        """What a layer could become on its own. It is asked before any image is read."""
        options = [
            Factors(unfolding, rank)
            for unfolding in self.unfoldings(target)
            for rank in budget.rank_grid.ranks(unfolding)
        ]
        return [factors for factors in options if factors.parameters < target.parameters]

    def predicted_error(self, factors: Factors, measurements: Measurements) -> float:
        """Of one of `layer_factors`."""
        return measurements.problems[factors.unfolding].own_filters[1][factors.rank]

    def group_options(
        self, group: list[Target], measurements: Measurements, budget: Budget
    ) -> list[GroupOption]:
        """What the layers of a group could become together, besides what each could alone."""
        return []


class Moves:
    """One object of each move in `moves/`."""

    def __init__(self) -> None:
        self._moves: list[Move] = [module.MOVE() for module in modules_in(moves).values()]

    def unfoldings(self, target: Target) -> list[Unfolding]:
        return list(dict.fromkeys(u for move in self._moves for u in move.unfoldings(target)))

    def smallest(self, target: Target, budget: Budget) -> Candidate:
        """The cheapest thing that a layer could become on its own. Its loss is not known."""
        options = [f for move in self._moves for f in move.layer_factors(target, budget)]
        candidates = [Candidate.of(factors, budget) for factors in options]
        return min([Candidate.unchanged(target, budget), *candidates], key=lambda c: c.costs)

    def options(
        self, group: list[Target], measurements: Measurements, budget: Budget, together: bool
    ) -> list[GroupOption]:
        """First the option in which each layer is on its own, and then, if `together`, the rest."""
        alone = {target: [Candidate.unchanged(target, budget)] for target in group}
        for target in group:
            for move in self._moves:
                for factors in move.layer_factors(target, budget):
                    error = move.predicted_error(factors, measurements)
                    alone[target].append(measurements.candidate(factors, budget, error))
        options = [GroupOption(alone)]
        for move in self._moves if together else ():
            for option in move.group_options(group, measurements, budget):
                option.candidates = {t: alone[t] + option.candidates.get(t, []) for t in group}
                options.append(option)
        for option in options:
            option.candidates = {
                target: [v for c in listed for v in budget.variants(target, c, measurements)]
                for target, listed in option.candidates.items()
            }
        return options
