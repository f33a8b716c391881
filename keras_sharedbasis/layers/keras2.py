"""What Keras 2 meant by the names to which Keras 3 gives another meaning."""

import keras
from keras import ops

from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.base import serializable


@serializable
def keras2_hard_sigmoid(x: Tensor) -> Tensor:
    """Its slope is a fifth, where Keras 3's is a sixth."""
    return ops.clip(0.2 * x + 0.5, 0.0, 1.0)


@serializable
class Keras2RandomCrop(keras.layers.RandomCrop):
    """At inference it resizes the image's centre, where Keras 3's passes the image on."""

    def call(self, data: Tensor, training: bool = True) -> Tensor:
        if training:
            return super().call(data, training=True)
        size = self.height, self.width
        resized = ops.image.resize(data, size, crop_to_aspect_ratio=True)
        return ops.cast(resized, self.compute_dtype)
