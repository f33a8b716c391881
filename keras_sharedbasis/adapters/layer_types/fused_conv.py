"""The convolution of a fused model."""

from keras_sharedbasis.adapters.base import KernelAdapter
from keras_sharedbasis.layers.fused_conv import FusedConv


class FusedConvAdapter(KernelAdapter):
    layer_types = (FusedConv,)
