"""The factorised forms of one model, as the candidates of a search."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Iterator, Sequence

import keras
import numpy as np

from keras_sharedbasis.factorization import fitting
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.factorizer import Factorizer
from keras_sharedbasis.factorization.groups import Group, Rank
from keras_sharedbasis.factorization.starts import Start
from keras_sharedbasis.graph.profiling import Profile
from keras_sharedbasis.tuning.space import ORTHO_WEIGHTS, Space, Values
from keras_sharedbasis.utils.errors import UserError

# As fractions of a group's width.
_SHARED_RANKS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0, 1.5, 2.0)
_UNIQUE_RANKS = (0, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 5 / 16, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 1.0)
# The sizes of the first candidates, as fractions of the budget, or of the model if there is none.
_OF_BUDGET, _OF_MODEL = (1.0, 0.9, 0.8, 0.65, 0.5), (0.75, 0.6, 0.45, 0.35, 0.25)


@dataclasses.dataclass(frozen=True, eq=False)
class _Option:
    """What one group could become."""

    group: Group
    shared_rank: int
    unique_rank: int
    layers: list[Factors]  # none, if the group stays whole
    savings: np.ndarray  # in parameters and in MACs

    @classmethod
    def of(cls, group: Group, shared_rank: int, unique_rank: int) -> "_Option":
        """Ranks that would save no parameters leave the group whole."""
        if shared_rank + unique_rank < group.targets[0].whole.filter_size:
            layers = group.factors(shared_rank, unique_rank)
            parameters = sum(f.target.parameters - f.parameters for f in layers)
            parameters -= layers[0].basis.parameters if layers[0].basis else 0
            if parameters > 0:
                macs = sum(f.target.macs - f.macs() for f in layers)
                return cls(group, shared_rank, unique_rank, layers, np.array([parameters, macs]))
        return cls(group, shared_rank, unique_rank, [], np.zeros(2, int))

    @property
    def values(self) -> Values:
        ranks = (self.shared_rank, self.unique_rank)
        return dict(zip(_names_for(self.group), ranks, strict=True))

    def __str__(self) -> str:
        return f"s{self.shared_rank}u{self.unique_rank}" if self.layers else "whole"


_Candidate = list[_Option]  # one for each group


def _names_for(group: Group) -> tuple[str, str]:
    return f"{group.name}_shared_rank", f"{group.name}_unique_rank"


class ModelSpace(Space):
    """Each group of `factorizer` has a shared and a unique rank. The model is calibrated once.

    Of the ranks to try, an integer is for the narrowest group, and grows with the width. A float
    is a fraction of each group's width.
    """

    def __init__(
        self,
        factorizer: Factorizer,
        max_parameters: int | None = None,
        max_macs: int | None = None,
        shared_ranks: Sequence[Rank] | None = None,
        unique_ranks: Sequence[Rank] | None = None,
        tune_ortho_weight: bool = False,
    ) -> None:
        self._factorizer, analysis = factorizer, factorizer.analysis
        self.baseline, self._whole = analysis.teacher.name, (analysis.parameters, analysis.macs)
        self._has_budget = np.array([max_parameters is not None, max_macs is not None])
        most_parameters = min(max_parameters or np.inf, analysis.parameters - 1)
        self._limits = np.array([most_parameters, max_macs or np.inf])
        self.choices, self._options = {}, dict[Group, dict[tuple[int, int], _Option]]()
        for group in factorizer.groups:
            shared = self._ranks_for(group, shared_ranks or _SHARED_RANKS)
            unique = self._ranks_for(group, unique_ranks or _UNIQUE_RANKS)
            self.choices |= dict(zip(_names_for(group), (shared, unique), strict=True))
            self._options[group] = _options_by_ranks(group, shared, unique)
        if tune_ortho_weight:
            self.choices["ortho_weight"] = ORTHO_WEIGHTS
        if not any(option.layers for option in self._candidate(self.smallest)):
            raise UserError(f'None of these ranks makes "{self.baseline}" smaller. Try lower ones.')
        self.check_budget()

    def _ranks_for(self, group: Group, ranks: Sequence[Rank]) -> list[int]:
        narrowest = min(other.width for other in self._factorizer.groups)
        fractions = [
            group.count(rank) / narrowest if isinstance(rank, numbers.Integral) else rank
            for rank in ranks
        ]
        return sorted({group.count(fraction) for fraction in fractions})

    def _candidate(self, values: Values) -> _Candidate:
        names = {group: _names_for(group) for group in self._options}
        return [
            self._options[g][values[shared], values[unique]]
            for g, (shared, unique) in names.items()
        ]

    def _values(self, candidate: _Candidate) -> Values:
        values = {name: rank for option in candidate for name, rank in option.values.items()}
        return values | ({"ortho_weight": 10.0} if "ortho_weight" in self.choices else {})

    def _costs(self, candidate: _Candidate) -> np.ndarray:
        return np.subtract(self._whole, sum(option.savings for option in candidate))

    @property
    def smallest(self) -> Values:
        return self._values(
            [
                max(o.values(), key=lambda option: tuple(option.savings))
                for o in self._options.values()
            ]
        )

    def name(self, values: Values) -> str:
        return "_".join([self.baseline, "-".join(map(str, self._candidate(values)))])

    def counts(self, values: Values) -> Profile:
        parameters, macs = self._costs(self._candidate(values)).tolist()
        return Profile(parameters, macs, parameters)

    def fits(self, values: Values) -> bool:
        candidate = self._candidate(values)
        is_canonical = all(option.values.items() <= values.items() for option in candidate)
        return is_canonical and bool(np.all(self._costs(candidate) <= self._limits))

    def within_budget(self, values: Values) -> Values:
        """Ranks are lowered where the calibration predicts the least error."""
        lowered = self._values(self._lowered(self._candidate(values), self._limits))
        return {**values, **{name: lowered[name] for name in self._size_choices}}

    def promising(self) -> Iterator[Values]:
        """At several sizes, the ranks for which the calibration predicts the least error."""
        return iter(self._promising)

    def build(self, values: Values, ortho_weight: float) -> keras.Model:
        layers = [factors for option in self._candidate(values) for factors in option.layers]
        return self._factorizer.build(layers, ortho_weight, self._start)

    @functools.cached_property
    def _start(self) -> Start:
        highest = [
            max(
                (option.layers for option in options.values() if option.layers),
                key=_rank,
                default=[],
            )
            for options in self._options.values()
        ]
        return self._factorizer.measure([layers for layers in highest if layers])

    @functools.cached_property
    def _errors(self) -> dict[_Option, float]:
        """The predicted change of the model's outputs, which adds up over the groups."""
        errors: dict[_Option, float] = {}
        for group, options in self._options.items():
            errors |= dict.fromkeys(options.values(), 0.0)
            if factorized := {option for option in options.values() if option.layers}:
                ranks = sorted({option.shared_rank for option in factorized})
                problems = [self._start.problems[target.whole] for target in group.targets]
                basis = fitting.joint_basis(problems)
                for problem in problems:
                    curves = fitting.error_curves(problem, basis, ranks)
                    for option in factorized:
                        curve = curves[ranks.index(option.shared_rank)]
                        errors[option] += curve[min(option.unique_rank, len(curve) - 1)]
        return errors

    def _error(self, candidate: _Candidate) -> float:
        return sum(self._errors[option] for option in candidate)

    @functools.cached_property
    def _promising(self) -> list[Values]:
        best = [min(o.values(), key=self._errors.__getitem__) for o in self._options.values()]
        scaled = self._has_budget if self._has_budget.any() else np.array([True, False])
        found = []
        for fraction in _OF_BUDGET if self._has_budget.any() else _OF_MODEL:
            limits = self._limits * np.where(scaled, fraction, 1)
            candidate = self._lowered(best, limits)
            while better := self._raised(candidate, limits):
                candidate = better
            found.append(self._values(candidate))
        return found

    def _neighbours(self, candidate: _Candidate) -> Iterator[_Candidate]:
        """Those that differ from it in one group."""
        for place, option in enumerate(candidate):
            for other in dict.fromkeys(self._options[option.group].values()):
                yield [*candidate[:place], other, *candidate[place + 1 :]]

    def _lowered(self, candidate: _Candidate, limits: np.ndarray) -> _Candidate:
        """Change one group at a time, always where the excess falls at the least cost in error."""

        def excess(candidate: _Candidate) -> float:
            return (self._costs(candidate) / limits - 1).clip(0).sum()

        while (over := excess(candidate)) > 0:
            nearer = [other for other in self._neighbours(candidate) if excess(other) < over]
            if not nearer:
                return self._candidate(self.smallest)
            error = self._error(candidate)
            prices = [(self._error(other) - error) / (over - excess(other)) for other in nearer]
            candidate = nearer[np.argmin(prices)]
        return candidate

    def _raised(self, candidate: _Candidate, limits: np.ndarray) -> _Candidate | None:
        """The best use, in one group, of what is left of the limits."""
        fitting_ones = (c for c in self._neighbours(candidate) if np.all(self._costs(c) <= limits))
        best = min(fitting_ones, key=self._error, default=candidate)
        return best if self._error(best) < self._error(candidate) else None


def _rank(layers: list[Factors]) -> int:
    return layers[0].rank


def _options_by_ranks(
    group: Group, shared_ranks: list[int], unique_ranks: list[int]
) -> dict[tuple[int, int], _Option]:
    """All ranks that leave the group whole are one option, and no filters are the fewest."""
    pairs = [pair for pair in itertools.product(shared_ranks, unique_ranks) if any(pair)]
    if not pairs:
        raise UserError("Ranks of 0 leave a layer no filters. Try a rank of at least 1.")
    options = {pair: _Option.of(group, *pair) for pair in pairs}
    whole = next((option for option in options.values() if not option.layers), None)
    options = {
        pair: option if option.layers else whole or option for pair, option in options.items()
    }
    return options | {(0, 0): options[pairs[0]]}
