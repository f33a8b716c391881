"""The layers that carry a model's `Metadata`, so that it is saved with the model."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.config.metadata import METADATA_KEYS, Metadata
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.layers.private_api import all_layers


class MetadataHolder:
    """A mixin for a layer or a model. It takes the keys of `Metadata.to_config` as arguments."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        stored = {key: kwargs.pop(key) for key in METADATA_KEYS if key in kwargs}
        super().__init__(*args, **kwargs)
        self.metadata = Metadata.from_config(stored)

    @property
    def class_names(self) -> tuple[str, ...] | None:
        return self.metadata.class_names

    @class_names.setter
    def class_names(self, names: Sequence[str] | None) -> None:
        self.metadata = self.metadata.replace(class_names=names)


@serializable
class Classifier(MetadataHolder, keras.layers.Dense):
    """The `Dense` layer that ends our networks, and holds their metadata."""

    def __init__(self, units: int, **kwargs: Any) -> None:
        kwargs.setdefault(
            "kernel_initializer", keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")
        )
        super().__init__(units, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **self.metadata.to_config()}


@serializable
class ModelNotes(MetadataHolder, keras.layers.Identity):
    """Passes images on unchanged, and holds the metadata of a model that has no `Classifier`."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "dtype": "float32", **self.metadata.to_config()}


def find_classifier(model: keras.Model) -> Classifier | None:
    """The model's `Classifier`, if it has one."""
    return next((layer for layer in all_layers(model) if isinstance(layer, Classifier)), None)


def metadata_holders(model: keras.Model) -> list[MetadataHolder]:
    return [layer for layer in all_layers(model) if isinstance(layer, MetadataHolder)]


def metadata_of(model: keras.Model) -> Metadata:
    """What is saved with a model. For a model from elsewhere, it states nothing."""
    holders = metadata_holders(model)
    return (find_classifier(model) or holders[0]).metadata if holders else Metadata()
