"""ResNets: basic and bottleneck, for ImageNet and CIFAR."""

from keras import KerasTensor, layers

from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import CIFAR10, IMAGENET
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.parts import PaddedShortcut
from keras_sharedbasis.models import blocks
from keras_sharedbasis.models.blocks import BuildConfig, TorchKeys, conv, norm_relu

# Which of a bottleneck's three convolutions each variant shares.
_SHARED_CONVS = {"": (), "shared": (2,), "shared_double": (2, 3), "shared_all": (1, 2, 3)}


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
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
    return x


def _basic_stage(
    x: KerasTensor, plan: BuildConfig, stage: int, depth: int, width: int
) -> KerasTensor:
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
        return layer(blocks.with_basis(x, basis))

    for block in range(1, depth + 1):
        name, stride = f"stage{stage}_block{block}", 2 if stage > 1 and block == 1 else 1
        branch = norm_relu(conv3x3(x, block, 1, stride), f"{name}_bn1")
        branch = plan.residual_norm(conv3x3(branch, block, 2), f"{name}_bn2")
        if three_stage and stride == 2:
            x = PaddedShortcut(name=f"{name}_shortcut")(x)
        else:
            x = blocks.projection_shortcut(x, width, stride, name)
        x = blocks.join(branch, x, name)
    return x


def _bottleneck_stage(
    x: KerasTensor, plan: BuildConfig, stage: int, depth: int, width: int
) -> KerasTensor:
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
        x = blocks.join(branch, blocks.projection_shortcut(x, 4 * width, stride, name), name)
    return x


def torch_keys(architecture: Architecture) -> TorchKeys:
    block, basis = "layer{stage}.{block0}", "shared_basis_{stage}"
    return {
        "stem_conv": "conv1",
        "stem_bn": "bn1",
        **{f"{kind}{n}": f"{block}.{kind}{n}" for kind in ("conv", "bn") for n in (1, 2, 3)},
        **blocks.factorised_keys(block, 1),
        **blocks.factorised_keys(block, 2),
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
