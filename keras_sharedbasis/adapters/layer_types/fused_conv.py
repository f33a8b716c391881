"""The convolution of a fused model."""

from keras_sharedbasis.adapters.base import KernelAdapter, kernel_macs
from keras_sharedbasis.kernels.geometry import Sizes
from keras_sharedbasis.layers.fused_conv import FusedConv


class FusedConvAdapter(KernelAdapter):
    layer_types = (FusedConv,)

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        positions = input_shapes[0] if self.layer.transposed else output_shape
        return kernel_macs(self.layer.kernel_shape, positions)
