"""Normalisations. The statistics that they keep of their inputs are not parameters."""

from typing import ClassVar

import keras
from keras import layers

from keras_sharedbasis.adapters.base import Adapter
from keras_sharedbasis.layers.batch_norm import BatchNorm


class NormalizationAdapter(Adapter):
    layer_types: ClassVar[tuple[type, ...]] = (layers.LayerNormalization, layers.GroupNormalization)

    def why_not_factorizable(self) -> str:
        return "normalisation"


class BatchNormAdapter(NormalizationAdapter):
    layer_types = (layers.BatchNormalization,)

    def parameters(self) -> list[keras.Variable]:
        return [v for v in super().parameters() if not v.name.startswith("moving_")]

    def is_channel_norm(self, ndim: int) -> bool:
        is_plain = type(self.layer) in (layers.BatchNormalization, BatchNorm)
        return is_plain and self.layer.axis in (-1, ndim - 1)


class InputNormalizationAdapter(NormalizationAdapter):
    layer_types = (layers.Normalization,)

    def parameters(self) -> list[keras.Variable]:
        return []
