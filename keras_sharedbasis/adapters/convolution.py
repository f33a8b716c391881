"""A convolution as arrays, and the folding of a BN into it."""

import dataclasses
from typing import Any, Self

import numpy as np

from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.layers.fused_conv import FusedConv


@dataclasses.dataclass(frozen=True, eq=False)
class Convolution:
    """What a linear layer, or one part of it, computes at inference."""

    kernel: np.ndarray  # (*window, in, out), or (*window, in, multiplier) if depthwise
    geometry: Geometry
    bias: np.ndarray | None = None
    depthwise: bool = False

    @classmethod
    def identity(cls, channels: int, axes: int) -> Self:
        """Something to fold a BN into, where nothing else may take it."""
        return cls(np.ones((*[1] * axes, channels, 1)), Geometry.pointwise(axes), depthwise=True)

    @property
    def filters(self) -> int:
        return self.kernel.shape[-1] * (self.kernel.shape[-2] if self.depthwise else 1)

    def with_bias(self) -> Self:
        """The same, with zeros if it has no bias."""
        bias = np.zeros(self.filters) if self.bias is None else self.bias
        return dataclasses.replace(self, bias=bias)

    def followed_by(self, scale: np.ndarray, shift: np.ndarray) -> Self:
        """This, and then `scale * y + shift`, as one convolution."""
        kernel = self.kernel * scale.reshape(self.kernel.shape[-2:] if self.depthwise else -1)
        bias = shift if self.bias is None else self.bias * scale + shift
        return dataclasses.replace(self, kernel=kernel, bias=bias)

    def preceded_by(self, scale: np.ndarray, shift: np.ndarray) -> Self:
        """`scale * x + shift`, and then this, which must be pointwise."""
        offset = shift @ self.kernel.reshape(self.kernel.shape[-2:])
        bias = offset if self.bias is None else self.bias + offset
        return dataclasses.replace(self, kernel=self.kernel * scale[:, None], bias=bias)

    def as_layer(self, **options: Any) -> FusedConv:
        """A built float32 layer. The `options` are further arguments of `FusedConv`."""
        geometry = self.geometry
        layer = FusedConv(
            self.kernel.shape,
            geometry.strides,
            geometry.padding,
            geometry.dilation,
            self.depthwise,
            use_bias=self.bias is not None,
            transposed=geometry.transposed,
            dtype="float32",
            **options,
        )
        layer.build((None,) * self.kernel.ndim)
        layer.set_weights([a.astype("float32") for a in (self.kernel, self.bias) if a is not None])
        return layer
