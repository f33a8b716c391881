"""A residual network for microcontrollers, in which the bases make depth cheap.

It is ours, and not the paper's. Every block is on its stage's basis, with no BN after the basis.
The last stage begins on the basis of the one before, since a whole kernel there would take a
quarter of the file.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from keras_sharedbasis.config.families import Family, register
from keras_sharedbasis.config.protocols import CIFAR10

if TYPE_CHECKING:
    from keras import KerasTensor

    from keras_sharedbasis.layers.basis import SharedBasis
    from keras_sharedbasis.models.blocks import BuildConfig


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
    from keras_sharedbasis.models.blocks import join, norm_relu

    family = plan.architecture.family
    basis, unique_rank = None, 0
    for stage, (depth, width) in enumerate(zip(family.depths, family.widths, strict=True), 1):
        if stage < len(family.depths):
            basis, unique_rank = None, 0
        x = _conv(x, width, f"stage{stage}_conv", basis, unique_rank, 1 if stage == 1 else 2)
        x = norm_relu(x, f"stage{stage}_bn")
        if plan.shared_ranks:
            basis = plan.basis(stage, plan.shared_ranks[stage - 1])
            unique_rank = plan.unique_ranks[stage - 1]
        for block in range(1, depth + 1):
            name = f"stage{stage}_block{block}"
            branch = norm_relu(_conv(x, width, f"{name}_conv1", basis, unique_rank), f"{name}_bn1")
            branch = _conv(branch, width, f"{name}_conv2", basis, unique_rank)
            x = join(plan.residual_norm(branch, f"{name}_bn2"), x, name)
        plan.end_stage(x)
    return x


def _conv(
    x: KerasTensor,
    width: int,
    name: str,
    basis: SharedBasis | None,
    unique_rank: int,
    stride: int = 1,
) -> KerasTensor:
    """Its padding is "same", which needs no PAD operation and so no RAM for that."""
    from keras_sharedbasis.layers.base import he_fan_out
    from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
    from keras_sharedbasis.layers.plain_conv import Conv2D
    from keras_sharedbasis.models.blocks import with_basis

    if basis is None and not unique_rank:
        options = {"use_bias": False, "kernel_initializer": he_fan_out()}
        return Conv2D(width, 3, stride, "same", name=name, **options)(x)
    layer = CoefficientConv(width, unique_rank, stride, "same", basis_norm=False, name=name)
    return layer(with_basis(x, basis))


register(
    Family(
        "cifar_tiny",
        build,
        CIFAR10,
        classes=10,
        depths=(1, 3, 3),
        widths=(16, 32, 64),
        presets={"cifar_tiny_shared": None},
        named_ranks={"shared": "s16-32-46u0"},
        has_basis_norm=False,
    )
)
