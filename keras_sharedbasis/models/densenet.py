"""DenseNet121 for CIFAR."""

from keras import KerasTensor, layers

from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.parts import IdleBasis
from keras_sharedbasis.models import blocks
from keras_sharedbasis.models.blocks import BuildConfig, TorchKeys, conv, norm_relu

_GROWTH = 32


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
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
                )(blocks.with_basis(new, bases[stage - 1]))
            else:
                new = conv(new, _GROWTH, 3, f"{name}_conv2")
            x = layers.Concatenate(name=f"{name}_out")([x, new])
    return norm_relu(x, "head_bn")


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
        **blocks.factorised_keys(block, 2),
        "basis": "shared_basis_{stage}",
        **{
            f"transition{stage + 1}_{part}": f"features.transition_layer_{stage}.down_sample.{n}"
            for stage in range(3)
            for n, part in enumerate(("bn", "conv"))
        },
        "head_bn": "features.bn",
        "classifier": "linear",
    }
