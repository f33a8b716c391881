"""The pieces from which every family is built."""

import collections
import dataclasses
from typing import Any

import keras
from keras import KerasTensor, layers

from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.graph.private_api import producer
from keras_sharedbasis.layers.base import he_fan_out
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.plain_conv import Conv2D, GroupedConv


@dataclasses.dataclass
class BuildConfig:
    """What to build, and what the family states as it builds: its bases and its stages."""

    architecture: Architecture
    basis_norm: bool
    residual_scale: float
    # Bases with the same name within their stages share one mean in the penalty.
    pools: dict[str, list[SharedBasis]] = dataclasses.field(
        default_factory=lambda: collections.defaultdict(list)
    )
    penalized_convs: list[CoefficientConv] = dataclasses.field(default_factory=list)
    stage_ends: list[str] = dataclasses.field(default_factory=list)
    # The BN that sets the scale of the last feature map, which a quick start turns down.
    feature_norm: BatchNorm | None = None

    @property
    def shared_ranks(self) -> tuple[int, ...]:
        return self.architecture.shared_ranks

    @property
    def unique_ranks(self) -> tuple[int, ...]:
        return self.architecture.unique_ranks

    def basis(self, stage: int, rank: int, part: str = "basis", **kwargs: Any) -> Any:
        """A new basis for a stage, or None at rank 0."""
        if not rank:
            return None
        self.pools[part].append(SharedBasis(rank, name=f"stage{stage}_{part}", **kwargs))
        return self.pools[part][-1]

    def residual_norm(self, x: KerasTensor, name: str) -> KerasTensor:
        """The last BN of a residual branch."""
        scale = keras.initializers.Constant(self.residual_scale)
        return BatchNorm(gamma_initializer=scale, name=name)(x)

    def projection_shortcut(
        self, x: KerasTensor, filters: int, stride: int, name: str
    ) -> KerasTensor:
        """A residual block's input, in the shape of its output."""
        if stride == 1 and x.shape[-1] == filters:
            return x
        x = conv(x, filters, 1, f"{name}_shortcut_conv", stride)
        self.feature_norm = BatchNorm(name=f"{name}_shortcut_bn")
        return self.feature_norm(x)

    def last_norm_relu(self, x: KerasTensor, ceiling: float | None = None) -> KerasTensor:
        """The BN and ReLU that follow the last stage, in a family that has them."""
        self.feature_norm = BatchNorm(name="head_bn")
        return layers.ReLU(ceiling, name="head_bn_relu")(self.feature_norm(x))

    def end_stage(self, x: KerasTensor) -> None:
        """State that `x` is the last feature map of the next stage."""
        self.stage_ends.append(producer(x).name)


def pad_for_stride(x: KerasTensor, size: int, stride: int, name: str) -> tuple[KerasTensor, str]:
    """Pad as PyTorch does. TensorFlow's "same" is lopsided at stride 2."""
    if stride == 1 or size == 1:
        return x, "same"
    return layers.ZeroPadding2D(size // 2, name=f"{name}_pad")(x), "valid"


def conv(
    x: KerasTensor,
    filters: int,
    size: int,
    name: str,
    stride: int = 1,
    groups: int = 1,
    use_bias: bool = False,
    basis: SharedBasis | None = None,
) -> KerasTensor:
    """An ordinary convolution, or with `basis`, one whose whole kernel is shared."""
    if basis is not None:
        return CoefficientConv(None, name=name)([x, basis(x)])
    x, padding = pad_for_stride(x, size, stride, name)
    return (GroupedConv if groups > 1 else Conv2D)(
        filters,
        size,
        stride,
        padding,
        groups=groups,
        use_bias=use_bias,
        kernel_initializer=he_fan_out(),
        name=name,
    )(x)


def with_basis(x: KerasTensor, basis: SharedBasis | None) -> Any:
    """The inputs of a `CoefficientConv`.

    Calling the basis at each use lets a model be cut at any tensor.
    """
    return x if basis is None else [x, basis(x)]


def norm_relu(x: KerasTensor, name: str, ceiling: float | None = None) -> KerasTensor:
    return layers.ReLU(ceiling, name=f"{name}_relu")(BatchNorm(name=name)(x))


def join(branch: KerasTensor, shortcut: KerasTensor, name: str) -> KerasTensor:
    """The end of a residual block."""
    return layers.ReLU(name=f"{name}_out")(keras.layers.Add(name=f"{name}_add")([branch, shortcut]))
