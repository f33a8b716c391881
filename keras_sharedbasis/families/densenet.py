"""DenseNet121 for CIFAR."""

from __future__ import annotations

from typing import TYPE_CHECKING

from keras_sharedbasis.config.families import (
    CIFAR100_STATISTICS,
    Family,
    TorchKeys,
    factorised_keys,
    register,
)
from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import CIFAR100

if TYPE_CHECKING:
    from keras import KerasTensor

    from keras_sharedbasis.models.blocks import BuildConfig

_GROWTH = 32


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
    from keras import layers

    from keras_sharedbasis.layers.batch_norm import BatchNorm
    from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
    from keras_sharedbasis.layers.parts import IdleBasis
    from keras_sharedbasis.models.blocks import conv, norm_relu, with_basis

    architecture = plan.architecture
    bases = [plan.basis(stage, rank) for stage, rank in enumerate(architecture.shared_ranks, 1)]
    idle_basis = None
    if bases and architecture.option != "corrected":
        # The paper's figures come from a net whose last basis is penalised but never used.
        idle_basis, bases[3] = bases[3], bases[2]

    x = conv(x, 2 * _GROWTH, 3, "stem_conv")
    for stage, depth in enumerate(architecture.family.depths, 1):
        if stage > 1:
            name = f"transition{stage - 1}"
            x = conv(BatchNorm(name=f"{name}_bn")(x), x.shape[-1] // 2, 1, f"{name}_conv")
            x = layers.AveragePooling2D(2, name=f"{name}_pool")(x)
        for block in range(1, depth + 1):
            name = f"stage{stage}_block{block}"
            new = conv(norm_relu(x, f"{name}_bn0"), 4 * _GROWTH, 1, f"{name}_conv1")
            new = norm_relu(new, f"{name}_bn1")
            if idle_basis is not None and (stage, block) == (4, 1):
                new = IdleBasis(name=f"{name}_idle")([new, idle_basis(new)])
            if bases:
                new = CoefficientConv(
                    _GROWTH,
                    architecture.unique_ranks[stage - 1],
                    basis_norm=plan.basis_norm,
                    name=f"{name}_conv2",
                )(with_basis(new, bases[stage - 1]))
            else:
                new = conv(new, _GROWTH, 3, f"{name}_conv2")
            x = layers.Concatenate(name=f"{name}_out")([x, new])
        plan.end_stage(x)
    return plan.last_norm_relu(x)


def rank_problem(architecture: Architecture, stage: int) -> str | None:
    ranks = architecture.shared_ranks
    if stage == 4 and ranks[3] != ranks[2] and architecture.option != "corrected":
        return 'uses the basis of stage 3. Give it the same rank, or add "_corrected"'
    return None


def torch_keys(architecture: Architecture) -> TorchKeys:
    block = "features.dense_block_layer_{stage0}.bottle_neck_layer_{block0}"
    last = block.replace("_layer_{stage0}", "{stage0}")
    positions = {"bn0": 0, "conv1": 2, "bn1": 3, "conv2": 5}
    return {
        "stem_conv": "conv1",
        **{
            part: f"{block}.{part}|{block}.residual_function.{n}|{last}.residual_function.{n}"
            for part, n in positions.items()
        },
        **factorised_keys(block, 2),
        "basis": "shared_basis_{stage}",
        **{
            f"transition{stage + 1}_{part}": f"features.transition_layer_{stage}.down_sample.{n}"
            for stage in range(3)
            for n, part in enumerate(("bn", "conv"))
        },
        "head_bn": "features.bn",
        "classifier": "linear",
    }


register(
    Family(
        "cifar_densenet121",
        build,
        CIFAR100,
        classes=100,
        depths=(6, 12, 24, 16),
        widths=(4 * _GROWTH,) * 4,
        presets={"cifar_densenet121": 21.95, "cifar_densenet121_s16u1": 22.15},
        torch_keys=torch_keys,
        rank_options=("corrected",),
        ranks_double=False,
        rank_problem=rank_problem,
        statistics=CIFAR100_STATISTICS,
    )
)
