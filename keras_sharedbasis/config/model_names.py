"""Reading a model's name: its family, its ranks and its variant."""

import dataclasses
import re

from keras_sharedbasis.config.families import Family, all_families, list_models
from keras_sharedbasis.utils.errors import UserError, did_you_mean


@dataclasses.dataclass(frozen=True)
class Architecture:
    """A parsed model name."""

    name: str
    baseline: str
    option: str = ""  # one of the family's `variants` or `rank_options`
    shared_ranks: tuple[int, ...] = ()
    unique_ranks: tuple[int, ...] = ()

    @property
    def family(self) -> Family:
        return all_families()[self.baseline]


_RANKS = r"\d{1,9}(?:-\d{1,9})*"
_NAME = re.compile(rf"((?:cifar_)?[a-z0-9]+)(?:_s({_RANKS})u({_RANKS}))?(?:_([a-z_]+))?", re.ASCII)


def parse_name(name: str) -> Architecture:
    """Read `family[_s{S}u{U}][_option]`. A rank may be given for each stage: `s8-24-48u1`."""
    match = _NAME.fullmatch(name) if isinstance(name, str) else None
    if match and match[1] in all_families():
        baseline, shared, unique, option = match.groups("")
        family = all_families()[baseline]
        if not shared and option in ("", *family.variants):
            return Architecture(name, baseline, option)
        if not shared and option in family.named_ranks:
            spelt_out = parse_name(f"{baseline}_{family.named_ranks[option]}")
            return dataclasses.replace(spelt_out, name=name)
        if shared and not family.variants and option in ("", *family.rank_options):
            ranks = [_ranks_by_stage(name, family, text) for text in (shared, unique)]
            architecture = Architecture(name, baseline, option, *ranks)
            _check_ranks(architecture)
            return architecture
    raise UserError(
        f'Unknown model "{name}".{did_you_mean(str(name), list_models())} '
        "See `sharedbasis models` or list_models()."
    )


def _ranks_by_stage(name: str, family: Family, text: str) -> tuple[int, ...]:
    ranks, stages = tuple(map(int, text.split("-"))), len(family.depths)
    if len(ranks) == 1:
        return tuple(ranks[0] << (stage * family.ranks_double) for stage in range(stages))
    if len(ranks) != stages:
        raise UserError(
            f'"{name}" gives {len(ranks)} ranks. Give one, or one for each of {stages}.'
        )
    return ranks


def _check_ranks(architecture: Architecture) -> None:
    family, shared_ranks = architecture.family, architecture.shared_ranks
    stages = zip(family.widths, shared_ranks, architecture.unique_ranks, strict=True)
    for stage, (width, shared, unique) in enumerate(stages, 1):
        problem = None
        if shared + unique == 0:
            problem = "has no filters. Make the shared or the unique rank at least 1"
        elif max(shared, unique) > 9 * width:
            problem = (
                f"has rank {max(shared, unique)}, but 3×3 filters over {width} channels span only "
                f"{9 * width} dimensions. Choose a rank of at most that"
            )
        elif architecture.option and not shared:
            problem = f'has no basis. Give a shared rank, or drop "_{architecture.option}"'
        elif family.rank_problem:
            problem = family.rank_problem(architecture, stage)
        if problem:
            raise UserError(f'Impossible rank in "{architecture.name}": stage {stage} {problem}.')
