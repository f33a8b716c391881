"""The convolutions that keep a kernel of their own."""

import keras

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Geometry, Tensor, expected_batch_size
from keras_sharedbasis.layers.base import serializable


@serializable
class Conv2D(keras.layers.Conv2D):
    """Trains faster on a CPU. It keeps the name, as saved weights are filed under their class's."""

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        batch_size = self._batch_size(inputs, training)
        x = kernels().convolve(inputs, self.kernel, Geometry.of(self), batch_size)
        return self.activation(kernels().add_bias(x, self.bias) if self.use_bias else x)

    def _batch_size(self, inputs: Tensor, training: bool | None) -> int | None:
        return expected_batch_size(inputs, training)


@serializable
class GroupedConv(Conv2D):
    """A grouped `Conv2D`. Keras's goes through XLA, which is slow on CPUs and cannot export."""
