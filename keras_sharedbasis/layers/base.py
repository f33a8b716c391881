"""What the layers have in common."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.kernels.geometry import MAX_AXES, Sizes
from keras_sharedbasis.utils.errors import UserError, check_integer

serializable = keras.saving.register_keras_serializable(package="keras_sharedbasis")

InitializerLike = str | keras.Initializer
RegularizerLike = str | keras.Regularizer | None
ConstraintLike = str | keras.constraints.Constraint | None


def he_fan_out(mode: str = "fan_out") -> keras.Initializer:
    """The paper's initialiser for ordinary kernels."""
    return keras.initializers.VarianceScaling(2.0, mode, "untruncated_normal")


def get_initializer(identifier: Any) -> Any:
    """A name stays a name, so that each weight that uses it draws its own seed when it is built."""
    if identifier is None or isinstance(identifier, str):
        return identifier
    return keras.initializers.get(identifier)


def serialize_attributes(layer: keras.Layer, *names: str) -> dict[str, Any]:
    """The config of a layer's initialisers, regularisers and constraints."""
    return {name: keras.saving.serialize_keras_object(getattr(layer, name)) for name in names}


def as_sizes(name: str, value: int | Sequence[int]) -> int | Sizes:
    """A checked argument that is one integer for all spatial axes, or one for each."""
    if not isinstance(value, Sequence) or isinstance(value, str):
        check_integer(name, value, 1)
        return int(value)
    if len(value) > MAX_AXES:
        raise UserError(f"{name} must be one integer or up to {MAX_AXES}, not {value!r}.")
    for number in value:
        check_integer(name, number, 1)
    return tuple(map(int, value))


def for_each_axis(layer: keras.Layer, name: str, axes: int) -> Sizes:
    """One of a layer's `as_sizes` arguments, once the number of spatial axes is known."""
    value = getattr(layer, name)
    if isinstance(value, int):
        return (value,) * axes
    if len(value) != axes:
        raise UserError(
            f'Layer "{layer.name}" has {name}={value}, but its input has {axes} spatial axes. '
            "Give one integer, or one for each axis."
        )
    return tuple(value)
