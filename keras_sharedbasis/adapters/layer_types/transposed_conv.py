"""Transposed convolutions. Their filters stay transposed, and their coefficients are pointwise."""

import keras
import numpy as np
from keras import layers

from keras_sharedbasis.adapters.base import kernel_macs
from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.adapters.layer_types.conv import ConvAdapter
from keras_sharedbasis.kernels.geometry import Sizes


class TransposedConvAdapter(ConvAdapter):
    layer_types = (layers.Conv1DTranspose, layers.Conv2DTranspose, layers.Conv3DTranspose)
    exact_types = layer_types

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        return kernel_macs(self.layer.kernel.shape, input_shapes[0], self.channel_axis)

    def why_not_factorizable(self) -> str | None:
        if self.layer.output_padding is not None:
            return "transposed, with output_padding"
        if self.layer.kernel_constraint is not None:  # its axes would mean other things
            return "factors cannot keep its constraint"
        return super().why_not_factorizable()

    def kernel_shape(self, axes: int) -> Sizes:
        *window, filters, channels = self.layer.kernel.shape
        return (*window, channels, filters)

    def kernel(self, axes: int) -> np.ndarray:
        return keras.ops.convert_to_numpy(self.layer.kernel).swapaxes(-1, -2)

    def is_foldable(self) -> bool:
        return super().is_foldable() and self.layer.output_padding is None

    def kernel_in_own_layout(self, convolution: Convolution) -> np.ndarray:
        return convolution.kernel.swapaxes(-1, -2)
