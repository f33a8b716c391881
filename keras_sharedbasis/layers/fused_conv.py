"""The convolution of a fused model."""

from typing import Any

import keras

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Geometry, Shape, Sizes, Tensor
from keras_sharedbasis.layers.base import serializable


@serializable
class FusedConv(keras.Layer):
    """Convolution, bias and activation for inference, which TensorFlow runs as one kernel.

    With `as_constants`, a traced graph holds the weights as constants. oneDNN then packs them
    once and not at every call, but the graph does not see later changes to the variables.
    """

    def __init__(
        self,
        kernel_shape: tuple[int, ...],
        strides: Sizes = (1, 1),
        padding: str = "valid",
        dilation_rate: Sizes = (1, 1),
        depthwise: bool = False,
        use_bias: bool = True,
        activation: Any = None,
        as_constants: bool = False,
        transposed: bool = False,
        passes_mask: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.kernel_shape = tuple(kernel_shape)
        self.strides, self.dilation_rate = tuple(strides), tuple(dilation_rate)
        self.padding, self.depthwise, self.use_bias = padding, depthwise, use_bias
        self.activation = keras.activations.get(activation)
        self.as_constants, self.transposed = as_constants, transposed
        self.filters = self.kernel_shape[-1] * (self.kernel_shape[-2] if depthwise else 1)
        self.supports_masking = self.passes_mask = passes_mask
        self.needs_gradients = False  # which not every machine has for the inference kernels

    def build(self, input_shape: Shape) -> None:
        self.kernel = self.add_weight(self.kernel_shape, "zeros", name="kernel")
        self.bias = (
            self.add_weight((self.filters,), "zeros", name="bias") if self.use_bias else None
        )

    def call(self, x: Tensor) -> Tensor:
        if self.needs_gradients and not self.depthwise:
            x = kernels().convolve(x, self.kernel, Geometry.of(self), x.shape[0])
            return self.activation(kernels().add_bias(x, self.bias) if self.use_bias else x)
        x = kernels().convolve_for_inference(
            x, self.kernel, self.bias, Geometry.of(self), self.depthwise, self.as_constants
        )
        return self.activation(x)

    def compute_output_shape(self, shape: Shape) -> Shape:
        return Geometry.of(self).output_shape(shape, self.kernel_shape, self.filters)

    def get_config(self) -> dict[str, Any]:
        names = ("kernel_shape", "strides", "padding", "dilation_rate", "depthwise", "use_bias")
        return {
            **super().get_config(),
            **{
                name: getattr(self, name)
                for name in (*names, "as_constants", "transposed", "passes_mask")
            },
            "activation": keras.activations.serialize(self.activation),
        }
