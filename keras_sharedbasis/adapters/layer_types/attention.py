"""Attention's two products: queries by keys, and weights by values.

Its projections are layers of their own, and are counted as such.
"""

import math

from keras import layers

from keras_sharedbasis.adapters.base import Adapter
from keras_sharedbasis.kernels.geometry import Sizes


class MultiHeadAttentionAdapter(Adapter):
    layer_types = (layers.MultiHeadAttention,)
    has_macs = True

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        query, value = input_shapes[:2]
        config = self.layer.get_config()
        axes = config["attention_axes"] or range(1, len(value) - 1)
        # The axes are those of the projected tensors, which end in heads and features.
        keys = math.prod(value[axis % (len(value) + 1)] for axis in axes)
        features = config["key_dim"] + (config["value_dim"] or config["key_dim"])
        return math.prod(query[:-1]) * keys * config["num_heads"] * features


class GroupQueryAttentionAdapter(Adapter):
    layer_types = (layers.GroupQueryAttention,)
    has_macs = True

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        query, value = input_shapes[:2]
        features = 2 * self.layer.head_dim
        return math.prod(query[:-1]) * value[1] * self.layer.num_query_heads * features


class DotProductAttentionAdapter(Adapter):
    layer_types = (layers.Attention,)
    has_macs = True

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        query, value = input_shapes[:2]
        return math.prod(query[:-1]) * value[1] * (query[-1] + value[-1])
