"""Depthwise convolutions. Each filter sees one channel, so there is nothing to mix."""

from keras import layers, ops

from keras_sharedbasis.adapters.base import GROUPED, KernelAdapter
from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.kernels.geometry import Geometry


class DepthwiseConvAdapter(KernelAdapter):
    layer_types = (layers.DepthwiseConv1D, layers.DepthwiseConv2D)
    exact_types = layer_types

    def why_not_factorizable(self) -> str:
        return GROUPED

    def convolutions(self) -> list[Convolution]:
        kernel = ops.convert_to_numpy(self.layer.kernel)
        return [Convolution(kernel, Geometry.of(self.layer), self.bias(), depthwise=True)]
