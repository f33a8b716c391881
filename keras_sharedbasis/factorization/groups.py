"""Finding a model's repeated layers, and reading the ranks that a user gives for them."""

import collections
import dataclasses
import math
import numbers
import re
from collections.abc import Mapping

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.utils.errors import UserError, did_you_mean, some_of

Rank = int | float
Ranks = Rank | Mapping[str, Rank]


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """Layers that will share a basis."""

    name: str
    targets: list[Target]

    @property
    def width(self) -> int:
        """Its input channels, or its outputs if those are fewer."""
        return min(self.targets[0].channels, max(target.filters for target in self.targets))

    @property
    def layer_names(self) -> list[str]:
        return [target.layer.name for target in self.targets]

    def factors(self, shared_rank: Rank, unique_rank: Rank) -> list[Factors]:
        """The paper's form of each layer. A float is a fraction of the width."""
        shared, unique = self.count(shared_rank), self.count(unique_rank)
        first = self.targets[0]
        size = first.whole.filter_size
        layer = f'Layer "{first.layer.name}" (group "{self.name}")'
        if shared + unique == 0:
            raise UserError(f"{layer} would have no filters. Give it a rank of at least 1.")
        if shared + unique > size:
            raise UserError(
                f"{layer} cannot have {shared} shared and {unique} unique filters: its filters "
                f"span only {size} dimensions. Choose ranks that add up to at most that."
            )
        basis = Basis.for_filters_of(first.whole, self.name, shared) if shared else None
        return [Factors(target.whole, unique, basis, basis_norm=True) for target in self.targets]

    def count(self, rank: Rank) -> int:
        is_number = isinstance(rank, numbers.Real) and not isinstance(rank, bool)
        if not (is_number and 0 <= rank < math.inf):
            raise UserError(
                f'Layer "{self.layer_names[0]}" (group "{self.name}") cannot have rank {rank!r}. '
                f"Give a count, or a fraction of its width of {self.width} as a float."
            )
        if isinstance(rank, numbers.Integral) or not rank:
            return int(rank)
        return max(round(rank * self.width), 1)


def group_name(target: Target) -> str:
    """Pointwise layers that widen and that narrow need other ranks, so they are kept apart."""
    is_pointwise = math.prod(target.window) == 1
    return f"{target.filter_kind}_to_{target.filters}" if is_pointwise else target.filter_kind


def is_group_name(name: str) -> bool:
    return re.fullmatch(r"\w+_over_\d+(_to_\d+)?", str(name)) is not None


def repeated_groups(analysis: LayerAnalysis) -> list[Group]:
    """The targets by kind of filter, where there are several. The rest are left out."""
    by_name = collections.defaultdict(list)
    for target in analysis.targets:
        if target.may_share and not _is_head(target, analysis):
            by_name[group_name(target)].append(target)
    groups = [Group(name, targets) for name, targets in by_name.items() if len(targets) > 1]
    grouped = {target for group in groups for target in group.targets}
    analysis.leave_out([t for t in analysis.targets if t not in grouped], "not repeated")
    return groups


def _is_head(target: Target, analysis: LayerAnalysis) -> bool:
    """Whether it is the last layer, and gives something else than the layers before it."""
    if target.layer is not analysis.calls[-1].layer:
        return False
    return sum(other.kernel_shape == target.kernel_shape for other in analysis.targets) == 1


def ranks_by_group(
    argument: str, ranks: Ranks, default: Rank, groups: list[Group]
) -> dict[Group, Rank]:
    """A dictionary may name a group or any of its layers. Groups that it omits get `default`."""
    if not isinstance(ranks, Mapping):
        return dict.fromkeys(groups, ranks)
    given: dict[Group, Rank] = {}
    for name, rank in ranks.items():
        named = [group for group in groups if name == group.name or name in group.layer_names]
        if not named:
            names = [group.name for group in groups]
            raise UserError(
                f'{argument} names "{name}", which is neither a group nor a layer in one.'
                f"{did_you_mean(str(name), names)} The groups are {some_of(names, 12)}."
            )
        for group in named:
            if given.setdefault(group, rank) != rank:
                raise UserError(
                    f'{argument} gives "{name}" rank {rank}, and its group "{group.name}" also '
                    f"{given[group]}. Give each group one rank."
                )
    return {group: given.get(group, default) for group in groups}
