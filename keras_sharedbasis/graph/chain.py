"""Several layers in the place of one, inside a user's block."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import keras

from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.base import serializable

# The block's own code stands between the graph and its layers, and passes on no basis.
_BASES = contextvars.ContextVar[Mapping[str, Tensor]]("bases")


@contextlib.contextmanager
def providing_bases(kernels: Mapping[str, Tensor] | None) -> Iterator[None]:
    """Make these kernels, by their bases' names, known to each `Chain` that is called meanwhile."""
    token = _BASES.set({**_BASES.get({}), **(kernels or {})})
    try:
        yield
    finally:
        _BASES.reset(token)


def call_in_turn(links: Sequence[keras.Layer], x: Tensor, basis: Tensor | None) -> Tensor:
    """`basis` goes to the link that has shared filters."""
    for link in links:
        x = link([x, basis] if getattr(link, "shared_rank", 0) else x)
    return x


@serializable
class Chain(keras.Layer):
    """Built layers that are called in turn.

    Args:
        links: The layers.
        basis: The name of the `SharedBasis` that one of them reads. See `providing_bases`.
    """

    def __init__(
        self, links: Sequence[keras.Layer], basis: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        self.links, self.basis = list(links), basis
        self.supports_masking = all(link.supports_masking for link in links)
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        return call_in_turn(self.links, inputs, _BASES.get()[self.basis] if self.basis else None)

    def compute_output_shape(self, input_shape: Any) -> Any:
        for link in self.links:
            input_shape = link.compute_output_shape(input_shape)
        return input_shape

    def get_config(self) -> dict[str, Any]:
        links = [keras.saving.serialize_keras_object(link) for link in self.links]
        return {**super().get_config(), "links": links, "basis": self.basis}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Chain":
        links = [deserialize_built(link) for link in config["links"]]
        return cls(**{**config, "links": links})


def deserialize_built(saved: dict[str, Any]) -> keras.Layer:
    """Keras builds a loaded layer only once the whole model is there, too late to ask its shape."""
    layer = keras.saving.deserialize_keras_object(saved)
    if not layer.built and saved.get("build_config"):
        layer.build_from_config(saved["build_config"])
        layer.built = True
    return layer
