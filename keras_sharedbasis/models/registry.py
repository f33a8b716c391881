"""The families, the grammar of their names, and the paper's figures. Imports no TensorFlow."""

import dataclasses
import re
from typing import Literal

from keras_sharedbasis.errors import UserError, did_you_mean

Triple = tuple[float, float, float]


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The data that a family was designed for, and how the paper trains it."""

    image_size: int
    classes: int
    epochs: int
    rate_drops: tuple[tuple[int, float], ...]  # (epoch, factor)
    weight_decay: float
    augmentation: Literal["imagenet", "cifar"]
    mean: Triple = (0.485, 0.456, 0.406)
    deviation: Triple = (0.229, 0.224, 0.225)


IMAGENET = Protocol(224, 1000, 150, ((60, 0.1), (100, 0.1), (140, 0.1)), 1e-4, "imagenet")
MOBILE = Protocol(224, 1000, 300, ((150, 0.1), (225, 0.1), (285, 0.5)), 1e-5, "imagenet")
CIFAR10 = Protocol(32, 10, 300, ((150, 0.1), (225, 0.1)), 5e-4, "cifar")
CIFAR100 = dataclasses.replace(
    CIFAR10, classes=100, mean=(0.507, 0.487, 0.441), deviation=(0.267, 0.256, 0.276)
)
COCO = Protocol(800, 80, 12, ((8, 0.1), (11, 0.1)), 1e-4, "imagenet")
IMAGENET_CROP = 224 / 256


@dataclasses.dataclass(frozen=True)
class Family:
    """A baseline network, and the ways in which it can be shared."""

    module: str  # beside this file, with `build` and `torch_keys`
    protocol: Protocol
    depths: tuple[int, ...]
    widths: tuple[int, ...]  # of the shared convolution's input, by stage
    variants: tuple[str, ...] = ()  # for a family that shares whole kernels, not ranks
    rank_options: tuple[str, ...] = ()
    ranks_double: bool = True  # from each stage to the next
    filters_per_group: int = 0


_WIDTHS = (64, 128, 256, 512)
_SHARED = ("shared", "shared_double")


def _basic(protocol: Protocol, depths: tuple[int, ...], widths: tuple[int, ...]) -> Family:
    return Family("resnet", protocol, depths, widths, rank_options=("double",))


FAMILIES = {
    "resnet18": _basic(IMAGENET, (2, 2, 2, 2), _WIDTHS),
    "resnet34": _basic(IMAGENET, (3, 4, 6, 3), _WIDTHS),
    "resnet50": Family("resnet", IMAGENET, (3, 4, 6, 3), _WIDTHS, (*_SHARED, "shared_all")),
    "resnet101": Family("resnet", IMAGENET, (3, 4, 23, 3), _WIDTHS, (*_SHARED, "shared_all")),
    "mobilenetv2": Family(
        "mobilenet", MOBILE, (1, 2, 3, 4, 3, 3, 1), (16, 24, 32, 64, 96, 160, 320), _SHARED
    ),
    **{
        f"cifar_resnet{depth}": _basic(CIFAR10, (depth // 6,) * 3, (16, 32, 64))
        for depth in (20, 32, 44, 56, 110)
    },
    "cifar_resnet34": _basic(CIFAR100, (3, 4, 6, 3), _WIDTHS),
    "cifar_densenet121": Family(
        "densenet",
        CIFAR100,
        (6, 12, 24, 16),
        (128,) * 4,
        rank_options=("corrected",),
        ranks_double=False,
    ),
    "cifar_resnext50": Family(
        "resnext", CIFAR100, (3, 4, 6, 3), (128, 256, 512, 1024), filters_per_group=4
    ),
}

# Each preset's top-1 error in the paper, in percent, where the paper's tables have it.
PAPER_ERRORS: dict[str, float | None] = {
    "resnet18": None,
    "resnet34": 26.70,
    "resnet34_s32u1": None,
    "resnet34_s48u1_double": 26.67,
    "resnet50": 23.85,
    "resnet50_shared": 23.64,
    "resnet50_shared_double": 23.95,
    "resnet50_shared_all": 24.35,
    "resnet101": 22.63,
    "resnet101_shared": 22.31,
    "resnet101_shared_double": None,
    "mobilenetv2": 28.0,
    "mobilenetv2_shared": 27.61,
    "mobilenetv2_shared_double": 28.21,
    "cifar_resnet20": None,
    "cifar_resnet32": 7.51,
    "cifar_resnet32_s8u1": None,
    "cifar_resnet32_s16u1": None,
    "cifar_resnet32_s16u1_double": 6.95,
    "cifar_resnet56": 6.97,
    "cifar_resnet56_s8u1": None,
    "cifar_resnet56_s16u1": 7.46,
    "cifar_resnet56_s16u1_double": 6.33,
    "cifar_resnet34": 22.49,
    "cifar_resnet34_s16u1": None,
    "cifar_resnet34_s32u1": 21.84,
    "cifar_densenet121": 21.95,
    "cifar_densenet121_s16u1": 22.15,
    "cifar_resnext50": 20.71,
    "cifar_resnext50_s64u4": 20.09,
}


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
        return FAMILIES[self.baseline]


def list_models() -> list[str]:
    """The names of the presets. `create_model` also takes other ranks.

    >>> "resnet50_shared" in list_models()
    True
    """
    return list(PAPER_ERRORS)


_RANKS = r"\d{1,9}(?:-\d{1,9})*"
_NAME = re.compile(rf"((?:cifar_)?[a-z0-9]+)(?:_s({_RANKS})u({_RANKS}))?(?:_([a-z_]+))?", re.ASCII)


def parse_name(name: str) -> Architecture:
    """Read `family[_s{S}u{U}][_option]`. A rank may be given for each stage: `s8-24-48u1`."""
    match = _NAME.fullmatch(name) if isinstance(name, str) else None
    if match and match[1] in FAMILIES:
        baseline, shared, unique, option = match.groups("")
        family = FAMILIES[baseline]
        if not shared and option in ("", *family.variants):
            return Architecture(name, baseline, option)
        if shared and not family.variants and option in ("", *family.rank_options):
            ranks = [_ranks_by_stage(name, family, text) for text in (shared, unique)]
            architecture = Architecture(name, baseline, option, *ranks)
            _check_ranks(architecture)
            return architecture
    raise UserError(
        f'Unknown model "{name}".{did_you_mean(str(name), PAPER_ERRORS)} '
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
        problem = ""
        if shared + unique == 0:
            problem = "has no filters. Make the shared or the unique rank at least 1"
        elif max(shared, unique) > 9 * width:
            problem = (
                f"has rank {max(shared, unique)}, but 3×3 filters over {width} channels span only "
                f"{9 * width} dimensions. Choose a rank of at most that"
            )
        elif architecture.option and not shared:
            problem = f'has no basis. Give a shared rank, or drop "_{architecture.option}"'
        elif architecture.option != "corrected" and not family.ranks_double:
            if stage == 4 and shared != shared_ranks[2]:
                problem = 'uses the basis of stage 3. Give it the same rank, or add "_corrected"'
        elif size := family.filters_per_group:
            for rank, groups in ((shared, shared_ranks[0] / size), (unique, unique / size)):
                if rank and (groups < 1 or groups % 1 or width % groups or rank % groups):
                    problem = (
                        f"cannot split {width} channels into groups for rank {rank}. "
                        f"Choose ranks of {size} times a power of two"
                    )
        if problem:
            raise UserError(f'Impossible rank in "{architecture.name}": stage {stage} {problem}.')
