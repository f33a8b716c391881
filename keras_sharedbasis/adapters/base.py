"""The two kinds of adapter: for any layer, and for one whose kernel can be factorised."""

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import keras
import numpy as np

from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.adapters.private_api import own_weights
from keras_sharedbasis.kernels.geometry import Geometry, Shape, Sizes, Tensor
from keras_sharedbasis.layers.batch_norm import stored_scale_and_shift

UNSUPPORTED = "not a plain, channels-last convolution or Dense"
GROUPED = "depthwise or grouped"
_FOR_TRAINING = ("_initializer", "_regularizer", "_constraint", "lora_rank", "lora_alpha")


def kernel_macs(kernel_shape: Sequence[int], feature_map: Sizes, channel_axis: int = -1) -> int:
    """The MACs of applying a kernel once at each position of a feature map."""
    return math.prod(kernel_shape) * math.prod(feature_map) // feature_map[channel_axis]


class Adapter:
    """Answers for one layer. This class itself stands for every type that has no adapter."""

    layer_types: ClassVar[tuple[type, ...]] = ()
    has_macs: ClassVar[bool] = False
    # Whether `fuse` makes a `FusedConv` of each of its `convolutions`, and not a `folded` copy.
    becomes_fused_conv: ClassVar[bool] = True

    def __init__(self, layer: Any) -> None:
        self.layer = layer

    def parameters(self) -> list[keras.Variable]:
        """The layer's own weights, frozen or not, without any statistics of its inputs."""
        return own_weights(self.layer)

    def count_parameters(self) -> int:
        return sum(math.prod(variable.shape) for variable in self.parameters())

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        """Of one call, without those of the layers inside it."""
        return 0

    def why_not_factorizable(self) -> str | None:
        return UNSUPPORTED

    def is_channel_norm(self, ndim: int) -> bool:
        """Whether, on inputs of `ndim` axes, this is a plain BN of the last one."""
        return False

    def is_foldable(self) -> bool:
        """Whether the layer is just its `convolutions` and its activation, and so can take a BN."""
        return False

    def convolutions(self) -> list[Convolution]:
        """What a foldable layer computes before its activation, in running order."""
        raise NotImplementedError

    def folded(self, norm: keras.layers.BatchNormalization, input_shape: Shape) -> keras.Layer:
        """A built float32 layer of the same class, which computes a foldable one and `norm`."""
        *before, last = self.convolutions()
        last = last.followed_by(*stored_scale_and_shift(norm))
        layer = type(self.layer).from_config(self.inference_config() | {"use_bias": True})
        layer.build(input_shape)
        layer.set_weights([*map(self.kernel_in_own_layout, (*before, last)), last.bias])
        return layer

    def kernel_in_own_layout(self, convolution: Convolution) -> np.ndarray:
        return convolution.kernel

    def inference_config(self) -> dict[str, Any]:
        config = self.layer.get_config() | {"dtype": "float32"}
        return {key: value for key, value in config.items() if not key.endswith(_FOR_TRAINING)}

    def bias(self) -> np.ndarray | None:
        return keras.ops.convert_to_numpy(self.layer.bias) if self.layer.use_bias else None


class KernelAdapter(Adapter):
    """For a layer that applies each of its kernels at every position of its output."""

    has_macs = True
    # The classes that are known to do nothing besides. A subclass of one may.
    exact_types: ClassVar[tuple[type, ...]] = ()

    @property
    def channel_axis(self) -> int:
        return 1 if getattr(self.layer, "data_format", None) == "channels_first" else -1

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        kernels = [v for v in own_weights(self.layer) if v.ndim > 1 and "lora" not in v.name]
        return sum(kernel_macs(kernel.shape, output_shape, self.channel_axis) for kernel in kernels)

    def is_foldable(self) -> bool:
        is_plain = type(self.layer) in self.exact_types and self.channel_axis == -1
        return is_plain and self.layer.built and not self.layer.quantization_mode


class FactorizableAdapter(KernelAdapter, abc.ABC):
    """Shows a layer as a convolution over `axes` spatial axes, and makes what replaces it."""

    kernel_name: ClassVar[str] = "kernel"  # as in the layer's `kernel_regularizer`

    def why_not_factorizable(self) -> str | None:
        layer = self.layer
        if getattr(layer, "groups", 1) != 1:
            return GROUPED
        if type(layer) not in self.exact_types or self.channel_axis != -1:
            return UNSUPPORTED
        if layer.quantization_mode or getattr(layer, "lora_enabled", False):
            return "quantised, or with LoRA"
        # With orthonormal filters, a limit on the coefficients' norm is one on the kernel's.
        constraint = getattr(layer, f"{self.kernel_name}_constraint")
        if not isinstance(constraint, keras.constraints.MaxNorm | None):
            return "factors cannot keep its constraint"
        return None

    @abc.abstractmethod
    def geometry(self, axes: int) -> Geometry: ...

    @abc.abstractmethod
    def kernel_shape(self, axes: int) -> Sizes:
        """`(*window, input channels, output channels)`."""

    def kernel(self, axes: int) -> np.ndarray:
        """The kernel, in that shape."""
        return keras.ops.convert_to_numpy(self.layer.kernel).reshape(self.kernel_shape(axes))

    def convolutions(self) -> list[Convolution]:
        axes = len(getattr(self.layer, "kernel_size", ()))
        return [Convolution(self.kernel(axes), self.geometry(axes), self.bias())]

    def kernel_inputs(self, x: Tensor) -> Tensor:
        """What the kernel is applied to, from the layer's input."""
        return x

    def kernel_input_shape(self, input_shape: Sizes, output_shape: Sizes) -> Sizes:
        return input_shape

    def layer_before_kernel(self, input_shape: Shape) -> keras.Layer | None:
        """A built copy of the part of the layer that `kernel_inputs` computes, if there is one."""
        return None

    def own_filters_layer(self, rank: int, **options: Any) -> keras.Layer | None:
        """A layer of `rank` filters and no basis, where one suits better than `CoefficientConv`."""
        return None

    @abc.abstractmethod
    def coefficients_layer(self, window: Sizes, geometry: Geometry, **options: Any) -> keras.Layer:
        """A layer with this one's number of outputs, and where possible of its class."""

    def may_become_one_layer(self, has_basis_norm: bool) -> bool:
        """Whether to replace it by one `CoefficientConv`, and not by a layer for each factor."""
        return not any(self.training_options().values())

    def training_options(self) -> dict[str, Any]:
        """The regularisers and constraints, as arguments of the layer of coefficients."""
        options = {"activity_regularizer": self.layer.activity_regularizer}
        for kind in ("regularizer", "constraint"):
            options[f"kernel_{kind}"] = getattr(self.layer, f"{self.kernel_name}_{kind}")
            options[f"bias_{kind}"] = getattr(self.layer, f"bias_{kind}")
        return options
