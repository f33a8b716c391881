"""`Dense`, which is a pointwise convolution of vectors, tokens or feature maps."""

from typing import Any

import keras
from keras import layers

from keras_sharedbasis.adapters.base import FactorizableAdapter
from keras_sharedbasis.kernels.geometry import Geometry, Sizes
from keras_sharedbasis.layers.classifier import Classifier


class DenseAdapter(FactorizableAdapter):
    layer_types = (layers.Dense,)
    exact_types = (layers.Dense, Classifier)
    becomes_fused_conv = False  # runtimes have kernels for it, and a head is found by its class

    def geometry(self, axes: int) -> Geometry:
        return Geometry.pointwise(axes)

    def kernel_shape(self, axes: int) -> Sizes:
        return (1,) * axes + tuple(self.layer.kernel.shape)

    def own_filters_layer(self, rank: int, **options: Any) -> keras.Layer:
        return layers.Dense(rank, use_bias=False, **options)

    def coefficients_layer(self, window: Sizes, geometry: Geometry, **options: Any) -> keras.Layer:
        # The config has a `Classifier`'s metadata. The old initialiser may be tied to a shape.
        config = self.layer.get_config()
        del config["kernel_initializer"]
        return type(self.layer).from_config({**config, **options})

    def may_become_one_layer(self, has_basis_norm: bool) -> bool:
        """Only where that spares a BN its own pass: a head is found by its class."""
        is_head = isinstance(self.layer, Classifier)
        return has_basis_norm and not is_head and super().may_become_one_layer(has_basis_norm)
