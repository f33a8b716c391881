"""ResNeXt50 (32×4d) for CIFAR."""

from __future__ import annotations

from typing import TYPE_CHECKING

from keras_sharedbasis.config.families import CIFAR100_STATISTICS, Family, TorchKeys, register
from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import CIFAR100

if TYPE_CHECKING:
    from keras import KerasTensor

    from keras_sharedbasis.models.blocks import BuildConfig


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
    from keras import layers

    from keras_sharedbasis.models.blocks import conv, join, norm_relu

    architecture, family = plan.architecture, plan.architecture.family
    x = norm_relu(conv(x, 64, 3, "stem_conv"), "stem_bn")
    for stage, (depth, width) in enumerate(zip(family.depths, family.widths, strict=True), 1):
        basis, unique_rank = None, 0
        if architecture.shared_ranks:
            groups = architecture.shared_ranks[0] // family.filters_per_group
            basis = plan.basis(stage, architecture.shared_ranks[stage - 1], groups=groups)
            unique_rank = architecture.unique_ranks[stage - 1]
        for block in range(1, depth + 1):
            name, stride = f"stage{stage}_block{block}", 2 if stage > 1 and block == 1 else 1
            branch = norm_relu(conv(x, width, 1, f"{name}_conv1"), f"{name}_bn1")
            if block == 1 or not architecture.shared_ranks:
                branch = conv(branch, width, 3, f"{name}_conv2", stride, groups=32)
            else:
                parts = []
                if unique_rank:
                    groups = unique_rank // family.filters_per_group
                    parts.append(conv(branch, unique_rank, 3, f"{name}_unique", groups=groups))
                if basis is not None:
                    parts.append(conv(branch, basis.rank, 3, f"{name}_conv2", basis=basis))
                branch = parts[0]
                if len(parts) > 1:
                    branch = layers.Concatenate(name=f"{name}_concat")(parts)
            branch = conv(norm_relu(branch, f"{name}_bn2"), 2 * width, 1, f"{name}_conv3")
            branch = plan.residual_norm(branch, f"{name}_bn3")
            x = join(branch, plan.projection_shortcut(x, 2 * width, stride, name), name)
        plan.end_stage(x)
    return x


def rank_problem(architecture: Architecture, stage: int) -> str | None:
    size, width = architecture.family.filters_per_group, architecture.family.widths[stage - 1]
    shared, unique = architecture.shared_ranks[stage - 1], architecture.unique_ranks[stage - 1]
    for rank, groups in ((shared, architecture.shared_ranks[0] / size), (unique, unique / size)):
        if rank and (groups < 1 or groups % 1 or width % groups or rank % groups):
            return (
                f"cannot split {width} channels into groups for rank {rank}. "
                f"Choose ranks of {size} times a power of two"
            )
    return None


def torch_keys(architecture: Architecture) -> TorchKeys:
    block = "layer{stage}.{block0}"
    positions = {"conv1": 0, "bn1": 1, "conv2": 3, "bn2": 4, "conv3": 6, "bn3": 7}
    return {
        "stem_conv": "conv1",
        "stem_bn": "bn1",
        **{part: f"{block}.{part}|{block}.residual_function.{n}" for part, n in positions.items()},
        "unique": f"{block}.basis_conv2",
        "shortcut_conv": f"{block}.shortcut.0",
        "shortcut_bn": f"{block}.shortcut.1",
        "basis": "shared_basis_{stage}",
        "classifier": "linear",
    }


register(
    Family(
        "cifar_resnext50",
        build,
        CIFAR100,
        classes=100,
        depths=(3, 4, 6, 3),
        widths=(128, 256, 512, 1024),
        presets={"cifar_resnext50": 20.71, "cifar_resnext50_s64u4": 20.09},
        torch_keys=torch_keys,
        filters_per_group=4,
        rank_problem=rank_problem,
        statistics=CIFAR100_STATISTICS,
    )
)
