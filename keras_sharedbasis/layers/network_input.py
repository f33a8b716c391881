"""The first layer of our networks."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.layers.base import serializable


@serializable
class NetworkInput(keras.layers.Rescaling):
    """Normalises pixels in 0..255, and states the network's stages.

    A network has this layer with or without its head, and after `share`.

    Args:
        scale: What each channel is multiplied by.
        offset: What is then added to it.
        stage_ends: For each stage, the layer that gives its last feature map.
    """

    def __init__(
        self,
        scale: Sequence[float],
        offset: Sequence[float],
        stage_ends: Sequence[str] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(scale, offset, **kwargs)
        self.stage_ends = tuple(stage_ends)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "stage_ends": list(self.stage_ends)}
