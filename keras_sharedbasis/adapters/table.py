"""From a layer to the adapter of its type."""

import functools

import keras

from keras_sharedbasis.adapters import layer_types
from keras_sharedbasis.adapters.base import Adapter
from keras_sharedbasis.utils.discovery import modules_in


@functools.cache
def _adapters_by_type() -> dict[type, type[Adapter]]:
    return {
        layer_type: member
        for module in modules_in(layer_types).values()
        for member in vars(module).values()
        if isinstance(member, type) and issubclass(member, Adapter)
        for layer_type in member.layer_types
    }


def adapter_for(layer: keras.Operation) -> Adapter:
    """The adapter of the layer's class or of its nearest base class, or else the plain one."""
    table = _adapters_by_type()
    return next((table[base] for base in type(layer).__mro__ if base in table), Adapter)(layer)
