"""The registry of families. The files of the `families` package fill it."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any

from keras_sharedbasis.config.protocols import Protocol

# Where PyTorch keeps each part of a block, by the part's name here. `{stage}` and `{block}`
# count from 1, `{stage0}` and `{block0}` from 0. "a|b" are alternatives; "a+b" are concatenated.
TorchKeys = dict[str, str]
Triple = tuple[float, float, float]

# The mean and the standard deviation of each channel, for pixels in 0..1.
IMAGENET_STATISTICS = ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
CIFAR100_STATISTICS = ((0.507, 0.487, 0.441), (0.267, 0.256, 0.276))


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A baseline network, and the ways in which it can be shared.

    Attributes:
        name: The baseline's name.
        build: `build(x, plan)` goes from normalised images to the last feature map, and calls
            `plan.end_stage` at the end of each stage. `plan` is a `BuildConfig`.
        protocol: How the paper trains it.
        classes: The default number of classes.
        depths: The number of blocks in each stage.
        widths: The channels of the shared convolution's input, by stage.
        presets: What `list_models` shows, with the paper's top-1 error in percent, if it has one.
        torch_keys: From an `Architecture` to the names of its weights in PyTorch.
        variants: The suffixes of a family that shares whole kernels, and so has no ranks.
        rank_options: The suffixes that may follow the ranks.
        named_ranks: The suffixes that stand for ranks, such as `"s16u1"`.
        has_basis_norm: Whether a BN follows the basis, in a family with ranks.
        ranks_double: Whether a single rank doubles from each stage to the next.
        filters_per_group: For a family whose bases are grouped convolutions.
        rank_problem: From an `Architecture` and a stage, what is wrong with its ranks, if anything.
        statistics: What its input is normalised with.
        dropout: The dropout rate before the classifier.
        is_in_timm: Whether timm's network of the same name is this one.
        is_built_in: False for those of `register_family`.
    """

    name: str
    build: Callable[[Any, Any], Any]
    protocol: Protocol
    classes: int
    depths: tuple[int, ...]
    widths: tuple[int, ...]
    presets: Mapping[str, float | None] = dataclasses.field(default_factory=dict)
    torch_keys: Callable[[Any], TorchKeys] | None = None
    variants: tuple[str, ...] = ()
    rank_options: tuple[str, ...] = ()
    named_ranks: Mapping[str, str] = dataclasses.field(default_factory=dict)
    has_basis_norm: bool = True
    ranks_double: bool = True
    filters_per_group: int = 0
    rank_problem: Callable[[Any, int], str | None] | None = None
    statistics: tuple[Triple, Triple] = IMAGENET_STATISTICS
    dropout: float = 0.0
    is_in_timm: bool = False
    is_built_in: bool = True


_FAMILIES: dict[str, Family] = {}


def register(family: Family) -> None:
    _FAMILIES[family.name] = family


def all_families() -> Mapping[str, Family]:
    importlib.import_module("keras_sharedbasis.families")
    return _FAMILIES


def paper_errors() -> dict[str, float | None]:
    """Each preset's error in the paper: ImageNet's networks, then CIFAR's, then the user's."""
    families = sorted(
        all_families().values(),
        key=lambda family: (not family.is_built_in, -family.protocol.image_size),
    )
    return {name: error for family in families for name, error in family.presets.items()}


def list_models() -> list[str]:
    """List the presets. `create_model` also takes other ranks.

    Returns:
        Their names, with those of `register_family` last.

    Example:

    >>> "resnet50_shared" in list_models()
    True
    """
    return list(paper_errors())


def factorised_keys(block: str, number: int) -> TorchKeys:
    """The authors' names for the parts of a block's `CoefficientConv`."""
    return {
        f"conv{number}/unique": f"{block}.basis_conv{number}",
        f"conv{number}/norm": f"{block}.basis_bn{number}",
        f"conv{number}/coefficients": f"{block}.coeff_conv{number}",
    }
