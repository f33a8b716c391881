"""Convolutions in one, two and three dimensions."""

from typing import Any, ClassVar

import keras
from keras import layers

from keras_sharedbasis.adapters.base import FactorizableAdapter
from keras_sharedbasis.kernels.geometry import Geometry, Sizes
from keras_sharedbasis.layers import plain_conv

_BY_AXES = {1: layers.Conv1D, 2: layers.Conv2D, 3: layers.Conv3D}


class ConvAdapter(FactorizableAdapter):
    layer_types: ClassVar[tuple[type, ...]] = tuple(_BY_AXES.values())
    exact_types: ClassVar[tuple[type, ...]] = (
        *layer_types,
        plain_conv.Conv2D,
        plain_conv.GroupedConv,
    )

    def geometry(self, axes: int) -> Geometry:
        return Geometry.of(self.layer)

    def kernel_shape(self, axes: int) -> Sizes:
        return tuple(self.layer.kernel.shape)

    def coefficients_layer(self, window: Sizes, geometry: Geometry, **options: Any) -> keras.Layer:
        is_ours = isinstance(self.layer, plain_conv.Conv2D)
        layer_type = type(self.layer) if is_ours else _BY_AXES[len(window)]
        return layer_type(
            self.layer.filters,
            window,
            geometry.strides,
            geometry.padding,
            "channels_last",
            geometry.dilation,
            **options,
        )
