"""Depthwise convolutions. Each filter sees one channel, so there is nothing to mix."""

from keras import layers

from keras_sharedbasis.adapters.base import GROUPED, KernelAdapter


class DepthwiseConvAdapter(KernelAdapter):
    layer_types = (layers.DepthwiseConv1D, layers.DepthwiseConv2D)

    def why_not_factorizable(self) -> str:
        return GROUPED
