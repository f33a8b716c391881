"""ResNets: basic and bottleneck, for ImageNet and CIFAR."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from keras_sharedbasis.config.families import (
    CIFAR100_STATISTICS,
    Family,
    TorchKeys,
    factorised_keys,
    register,
)
from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import CIFAR10, CIFAR100, IMAGENET, Protocol

if TYPE_CHECKING:
    from keras import KerasTensor

    from keras_sharedbasis.layers.basis import SharedBasis
    from keras_sharedbasis.models.blocks import BuildConfig

# Which of a bottleneck's three convolutions each variant shares.
_SHARED_CONVS = {"": (), "shared": (2,), "shared_double": (2, 3), "shared_all": (1, 2, 3)}


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
    from keras import layers

    from keras_sharedbasis.models.blocks import conv, norm_relu

    family = plan.architecture.family
    if family.protocol is IMAGENET:
        x = norm_relu(conv(x, 64, 7, "stem_conv", stride=2), "stem_bn")
        # After a ReLU, padding with zeros is the same as padding with minus infinity.
        x = layers.ZeroPadding2D(1, name="stem_pool_pad")(x)
        x = layers.MaxPooling2D(3, 2, name="stem_pool")(x)
    else:
        x = norm_relu(conv(x, family.widths[0], 3, "stem_conv"), "stem_bn")
    add_stage = _bottleneck_stage if family.variants else _basic_stage
    for stage, (depth, width) in enumerate(zip(family.depths, family.widths, strict=True), 1):
        x = add_stage(x, plan, stage, depth, width)
        plan.end_stage(x)
    return x


def _basic_stage(
    x: KerasTensor, plan: BuildConfig, stage: int, depth: int, width: int
) -> KerasTensor:
    from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
    from keras_sharedbasis.layers.parts import PaddedShortcut
    from keras_sharedbasis.models.blocks import conv, join, norm_relu, with_basis

    architecture = plan.architecture
    three_stage = architecture.family.protocol is CIFAR10
    double = architecture.option == "double"
    rank = architecture.shared_ranks[stage - 1] if architecture.shared_ranks else 0
    # A stage's two bases are orthogonal jointly, so they are the halves of one variable.
    basis = plan.basis(stage, 2 * rank if double else rank)

    def conv3x3(x: KerasTensor, block: int, number: int, stride: int = 1) -> KerasTensor:
        name = f"stage{stage}_block{block}_conv{number}"
        if block == 1 or not architecture.shared_ranks:
            return conv(x, width, 3, name, stride)
        layer = CoefficientConv(
            width,
            architecture.unique_ranks[stage - 1],
            basis_norm=plan.basis_norm,
            basis_range=((number - 1) * rank, number * rank) if double else None,
            name=name,
        )
        if three_stage:
            plan.penalized_convs.append(layer)
        return layer(with_basis(x, basis))

    for block in range(1, depth + 1):
        name, stride = f"stage{stage}_block{block}", 2 if stage > 1 and block == 1 else 1
        branch = norm_relu(conv3x3(x, block, 1, stride), f"{name}_bn1")
        branch = plan.residual_norm(conv3x3(branch, block, 2), f"{name}_bn2")
        if three_stage and stride == 2:
            x = PaddedShortcut(name=f"{name}_shortcut")(x)
        else:
            x = plan.projection_shortcut(x, width, stride, name)
        x = join(branch, x, name)
    return x


def _bottleneck_stage(
    x: KerasTensor, plan: BuildConfig, stage: int, depth: int, width: int
) -> KerasTensor:
    from keras_sharedbasis.models.blocks import conv, join, norm_relu

    filters, sizes = {1: width, 2: width, 3: 4 * width}, {1: 1, 2: 3, 3: 1}
    parts = {1: "reduction_basis", 2: "basis", 3: "expansion_basis"}
    bases: dict[int, SharedBasis] = {
        number: plan.basis(stage, filters[number], parts[number], kernel_size=sizes[number])
        for number in _SHARED_CONVS[plan.architecture.option]
    }
    for block in range(1, depth + 1):
        name, stride = f"stage{stage}_block{block}", 2 if stage > 1 and block == 1 else 1
        branch = x
        for number in (1, 2, 3):
            branch = conv(
                branch,
                filters[number],
                sizes[number],
                f"{name}_conv{number}",
                stride if number == 2 else 1,
                basis=bases.get(number) if block > 1 else None,
            )
            finish = plan.residual_norm if number == 3 else norm_relu
            branch = finish(branch, f"{name}_bn{number}")
        x = join(branch, plan.projection_shortcut(x, 4 * width, stride, name), name)
    return x


def torch_keys(architecture: Architecture) -> TorchKeys:
    block, basis = "layer{stage}.{block0}", "shared_basis_{stage}"
    return {
        "stem_conv": "conv1",
        "stem_bn": "bn1",
        **{f"{kind}{n}": f"{block}.{kind}{n}" for kind in ("conv", "bn") for n in (1, 2, 3)},
        **factorised_keys(block, 1),
        **factorised_keys(block, 2),
        "shortcut_conv": f"{block}.shortcut.0|{block}.downsample.0",
        "shortcut_bn": f"{block}.shortcut.1|{block}.downsample.1",
        "basis": {
            "double": f"{basis}_1+{basis}_2",
            "shared_double": f"{basis}_1",
            "shared_all": f"{basis}_1",
        }.get(architecture.option, basis),
        "expansion_basis": f"{basis}_2",
        "reduction_basis": f"{basis}_0",
        "classifier": "fc",
    }


# The paper's top-1 errors in percent, where its tables have them.
_PRESETS = {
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
}
_WIDTHS = (64, 128, 256, 512)
_BASIC = {"rank_options": ("double",)}
_BOTTLENECK = {"variants": ("shared", "shared_double", "shared_all")}


def _register(
    name: str,
    protocol: Protocol,
    classes: int,
    depths: tuple[int, ...],
    widths: tuple[int, ...],
    **options: Any,
) -> None:
    presets = {key: error for key, error in _PRESETS.items() if f"{key}_".startswith(f"{name}_")}
    register(Family(name, build, protocol, classes, depths, widths, presets, torch_keys, **options))


_register("resnet18", IMAGENET, 1000, (2, 2, 2, 2), _WIDTHS, is_in_timm=True, **_BASIC)
_register("resnet34", IMAGENET, 1000, (3, 4, 6, 3), _WIDTHS, is_in_timm=True, **_BASIC)
_register("resnet50", IMAGENET, 1000, (3, 4, 6, 3), _WIDTHS, is_in_timm=True, **_BOTTLENECK)
_register("resnet101", IMAGENET, 1000, (3, 4, 23, 3), _WIDTHS, is_in_timm=True, **_BOTTLENECK)
for _depth in (20, 32, 44, 56, 110):
    _register(f"cifar_resnet{_depth}", CIFAR10, 10, (_depth // 6,) * 3, (16, 32, 64), **_BASIC)
_register(
    "cifar_resnet34", CIFAR100, 100, (3, 4, 6, 3), _WIDTHS, statistics=CIFAR100_STATISTICS, **_BASIC
)
