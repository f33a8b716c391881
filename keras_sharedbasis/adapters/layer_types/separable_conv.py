"""Separable convolutions. The depthwise half stays, and the pointwise half is factorised."""

import keras
import numpy as np
from keras import layers

from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.adapters.layer_types.conv import ConvAdapter
from keras_sharedbasis.kernels.geometry import Geometry, Shape, Sizes, Tensor

_DEPTHWISE_BY_AXES = {1: layers.DepthwiseConv1D, 2: layers.DepthwiseConv2D}
_DEPTHWISE_OPTIONS = (
    "kernel_size",
    "strides",
    "padding",
    "dilation_rate",
    "depth_multiplier",
    "data_format",
    "depthwise_regularizer",
    "depthwise_constraint",
)


class SeparableConvAdapter(ConvAdapter):
    layer_types = (layers.SeparableConv1D, layers.SeparableConv2D)
    exact_types = layer_types
    kernel_name = "pointwise"

    def geometry(self, axes: int) -> Geometry:
        return Geometry.pointwise(axes)

    def kernel_shape(self, axes: int) -> Sizes:
        return tuple(self.layer.pointwise_kernel.shape)

    def kernel(self, axes: int) -> np.ndarray:
        return keras.ops.convert_to_numpy(self.layer.pointwise_kernel)

    def convolutions(self) -> list[Convolution]:
        kernel = keras.ops.convert_to_numpy(self.layer.depthwise_kernel)
        depthwise = Convolution(kernel, Geometry.of(self.layer), depthwise=True)
        return [depthwise, *super().convolutions()]

    def kernel_inputs(self, x: Tensor) -> Tensor:
        layer = self.layer
        options = (layer.strides, layer.padding, layer.data_format, layer.dilation_rate)
        return keras.ops.depthwise_conv(x, layer.depthwise_kernel, *options)

    def kernel_input_shape(self, input_shape: Sizes, output_shape: Sizes) -> Sizes:
        return (*output_shape[:-1], self.layer.pointwise_kernel.shape[-2])

    def layer_before_kernel(self, input_shape: Shape) -> keras.Layer:
        options = {option: getattr(self.layer, option) for option in _DEPTHWISE_OPTIONS}
        depthwise = _DEPTHWISE_BY_AXES[len(self.layer.kernel_size)](
            use_bias=False,
            name=f"{self.layer.name}_depthwise",
            dtype=self.layer.dtype_policy,
            **options,
        )
        depthwise.build(input_shape)
        depthwise.kernel.assign(self.layer.depthwise_kernel)
        return depthwise
