"""Filters that several layers of a group share, beside any of their own."""

import dataclasses

import numpy as np

from keras_sharedbasis.factorization import fitting
from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import GroupOption
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.sharing.move import Move
from keras_sharedbasis.sharing.rank_grid import FINEST_GRID

_RANKS_TRIED = 5
_RANKS_TRIED_IF_SMALL = 24  # for filters of up to 256 values, where each costs little
_MAX_FILTER_SIZE = 1600


@dataclasses.dataclass(eq=False)
class _FittedBasis:
    basis: Basis
    filters: np.ndarray
    errors: dict[Unfolding, np.ndarray]  # of each layer that may use it, by its unique rank


class SharedBasisMove(Move):
    def __init__(self) -> None:
        self._fitted: dict[tuple[Target, ...], list[_FittedBasis]] = {}

    def group_options(
        self, group: list[Target], measurements: Measurements, budget: Budget
    ) -> list[GroupOption]:
        if not budget.is_helped_by_bases:
            return []
        if (key := tuple(group)) not in self._fitted:
            self._fitted[key] = _fit_bases(group, measurements)
        return [_option(fitted, measurements, budget) for fitted in self._fitted[key]]


def _option(fitted: _FittedBasis, measurements: Measurements, budget: Budget) -> GroupOption:
    grid, basis, candidates = budget.rank_grid, fitted.basis, {}
    for unfolding, errors in fitted.errors.items():
        multiple = grid.multiple(unfolding.target)
        unique_ranks = [rank - basis.rank for rank in grid.ranks(unfolding) if rank >= basis.rank]
        candidates[unfolding.target] = [
            measurements.candidate(Factors(unfolding, rank, basis), budget, errors[rank])
            for rank in unique_ranks
            if rank % multiple == 0
        ]
    return GroupOption(candidates, basis, fitted.filters)


def _fit_bases(group: list[Target], measurements: Measurements) -> list[_FittedBasis]:
    """Bases of several ranks, whole and split: for all the group, and for layers of one width."""
    problems, fitted = measurements.problems, []
    able = [
        unfolding
        for unfolding, problem in problems.items()
        if unfolding.target in group and unfolding.target.may_share
        if problem.span is None and unfolding.filter_size <= _MAX_FILTER_SIZE
    ]
    for is_split in (False, True):
        every = tuple(unfolding for unfolding in able if unfolding.is_split == is_split)
        by_width = [tuple(a for a in every if a.target.filters == b.target.filters) for b in every]
        for members in dict.fromkeys([every, *by_width]):
            if len(members) < 2 or not (ranks := _ranks_to_try(members)):
                continue
            filters = fitting.joint_basis([problems[u] for u in members])[:, : ranks[-1]].copy()
            curves = {u: fitting.error_curves(problems[u], filters, ranks) for u in members}
            for index, rank in enumerate(ranks):
                basis = Basis.for_filters_of(members[0], group[0].filter_kind, rank)
                errors = {unfolding: curves[unfolding][index] for unfolding in members}
                fitted.append(_FittedBasis(basis, filters[:, :rank], errors))
    return fitted


def _ranks_to_try(members: tuple[Unfolding, ...]) -> list[int]:
    """Evenly spread ranks that fill vectors, each of which two of the layers could afford."""
    multiple = max(FINEST_GRID.multiple(member.target) for member in members)
    highest = sorted(max(FINEST_GRID.ranks(member), default=0) for member in members)[-2]
    ranks = range(max(multiple, 2), highest + 1, multiple)
    count = _RANKS_TRIED_IF_SMALL if members[0].filter_size <= 256 else _RANKS_TRIED
    if len(ranks) <= count:
        return list(ranks)
    return [ranks[int(place)] for place in np.linspace(0, len(ranks), count + 1, False)[1:]]


MOVE = SharedBasisMove
