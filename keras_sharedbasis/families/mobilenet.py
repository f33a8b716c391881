"""MobileNetV2, as the authors built it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from keras_sharedbasis.config.families import Family, TorchKeys, register
from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import MOBILE

if TYPE_CHECKING:
    from keras import KerasTensor

    from keras_sharedbasis.layers.basis import SharedBasis
    from keras_sharedbasis.models.blocks import BuildConfig

_STRIDES = (1, 2, 2, 2, 1, 2, 1)
_SHARED_STAGES = (3, 4, 5, 6)


def build(x: KerasTensor, plan: BuildConfig) -> KerasTensor:
    from keras_sharedbasis.models.blocks import conv, norm_relu

    family, option = plan.architecture.family, plan.architecture.option
    x = norm_relu(conv(x, 32, 3, "stem_conv", stride=2, use_bias=True), "stem_bn", ceiling=6)
    stages = zip(family.depths, family.widths, _STRIDES, strict=True)
    for stage, (depth, width, stride) in enumerate(stages, 1):
        expansion = projection = None
        if option and stage in _SHARED_STAGES:
            expansion = plan.basis(stage, 6 * width, kernel_size=1)
            if option == "shared_double":
                projection = plan.basis(stage, width, "projection_basis", kernel_size=1)
        x = _block(x, plan, f"stage{stage}_block1", width, stride, 1 if stage == 1 else 6)
        for block in range(2, depth + 1):
            x = _block(x, plan, f"stage{stage}_block{block}", width, 1, 6, expansion, projection)
        plan.end_stage(x)
    return plan.last_norm_relu(conv(x, 1280, 1, "head_conv", use_bias=True), ceiling=6)


def _block(
    x: KerasTensor,
    plan: BuildConfig,
    name: str,
    width: int,
    stride: int,
    growth: int,
    expansion: SharedBasis | None = None,
    projection: SharedBasis | None = None,
) -> KerasTensor:
    from keras import layers

    from keras_sharedbasis.layers.base import he_fan_out
    from keras_sharedbasis.layers.batch_norm import BatchNorm
    from keras_sharedbasis.layers.parts import ChannelAttention
    from keras_sharedbasis.models.blocks import conv, norm_relu, pad_for_stride

    branch = conv(x, growth * x.shape[-1], 1, f"{name}_conv1", basis=expansion)
    branch = norm_relu(branch, f"{name}_bn1")
    branch, padding = pad_for_stride(branch, 3, stride, f"{name}_conv2")
    branch = layers.DepthwiseConv2D(
        3,
        stride,
        padding,
        use_bias=False,
        # Keras keeps a depthwise kernel's channels on its input axis.
        depthwise_initializer=he_fan_out("fan_in"),
        name=f"{name}_conv2",
    )(branch)
    branch = conv(norm_relu(branch, f"{name}_bn2"), width, 1, f"{name}_conv3", basis=projection)
    if stride > 1 or x.shape[-1] != width:
        return BatchNorm(name=f"{name}_bn3")(branch)
    branch = plan.residual_norm(branch, f"{name}_bn3")
    if projection is not None:
        branch = ChannelAttention(1 if width < 96 else 3, name=f"{name}_attention")(branch)
    return layers.Add(name=f"{name}_out")([branch, x])


def torch_keys(architecture: Architecture) -> TorchKeys:
    block = "stage{stage}.{block0}"
    first = "_1" if architecture.option == "shared_double" else ""
    parts = [f"{kind}{number}" for kind in ("conv", "bn") for number in (1, 2, 3)]
    return {
        "stem_conv": "pre.0",
        "stem_bn": "pre.1",
        **{part: f"{block}.{part}|stage{{stage}}.{part}" for part in parts},
        "attention": f"{block}.chan_attention.conv",
        **{f"stage{s}_basis": f"shared_basis_{s - 2}{first}" for s in _SHARED_STAGES},
        **{f"stage{s}_projection_basis": f"shared_basis_{s - 2}_2" for s in _SHARED_STAGES},
        "head_conv": "conv1.0",
        "head_bn": "conv1.1",
        "classifier": "classifier.1",
    }


register(
    Family(
        "mobilenetv2",
        build,
        MOBILE,
        classes=1000,
        depths=(1, 2, 3, 4, 3, 3, 1),
        widths=(16, 24, 32, 64, 96, 160, 320),
        presets={
            "mobilenetv2": 28.0,
            "mobilenetv2_shared": 27.61,
            "mobilenetv2_shared_double": 28.21,
        },
        torch_keys=torch_keys,
        variants=("shared", "shared_double"),
        dropout=0.2,
    )
)
