"""Small layers that single families need."""

from typing import Any

import keras
from keras import ops

from keras_sharedbasis.kernels.any_rank import CHANNELS_LAST
from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import (
    Geometry,
    Shape,
    Tensor,
)
from keras_sharedbasis.layers.base import serializable


@serializable
class PaddedShortcut(keras.Layer):
    """The CIFAR ResNets' shortcut: every other pixel, with the channels zero-padded to double."""

    def call(self, x: Tensor, training: bool | None = None) -> Tensor:
        margin = x.shape[3] // 2
        # The two are equal. A slice suits converters, but is slow to differentiate on a CPU.
        x = ops.average_pool(x, 1, 2, data_format=CHANNELS_LAST) if training else x[:, ::2, ::2]
        return ops.pad(x, [[0, 0], [0, 0], [0, 0], [margin, margin]])

    def compute_output_shape(self, shape: Any) -> Shape:
        return Geometry(strides=(2, 2)).output_shape(shape, (1, 1), 2 * shape[3])


@serializable
class ChannelAttention(keras.Layer):
    """Gates each channel by a 1-D convolution over the means of its neighbours."""

    def __init__(self, kernel_size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kernel_size = kernel_size

    def build(self, input_shape: Shape) -> None:
        initializer = keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")
        self.kernel = self.add_weight((self.kernel_size, 1, 1), initializer, name="kernel")

    def call(self, x: Tensor) -> Tensor:
        means = ops.reshape(ops.mean(x, (1, 2)), (-1, 1, x.shape[3], 1))
        kernel = ops.expand_dims(self.kernel, 0)
        gate = ops.sigmoid(kernels().convolve(means, kernel, Geometry(padding="same")))
        return x * ops.reshape(gate, (-1, 1, 1, x.shape[3]))

    def compute_output_shape(self, shape: Shape) -> Shape:
        return shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "kernel_size": self.kernel_size}


@serializable
class IdleBasis(keras.Layer):
    """Returns `x` from `[x, basis(x)]`, which keeps in the model a basis that nothing uses."""

    def call(self, inputs: list[Tensor]) -> Tensor:
        return inputs[0]

    def compute_output_shape(self, shapes: list[Shape]) -> Shape:
        return shapes[0]
