"""`EinsumDense`, of which attention's projections are made."""

import math

from keras import layers

from keras_sharedbasis.adapters.base import Adapter
from keras_sharedbasis.kernels.geometry import Sizes


class EinsumDenseAdapter(Adapter):
    layer_types = (layers.EinsumDense,)
    has_macs = True

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        operands, result = self.layer.equation.split("->")
        axes = zip(operands.split(",")[1], self.layer.kernel.shape, strict=True)
        products_per_output = math.prod(size for letter, size in axes if letter not in result)
        return math.prod(output_shape) * products_per_output
