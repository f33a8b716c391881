"""The layers that carry what is needed to use a model, so that it is saved with the model."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.layers.private_api import all_layers


@serializable
class Classifier(keras.layers.Dense):
    """A `Dense` layer that stores its class names, and how photos are cropped for the model.

    Args:
        units: The number of classes.
        class_names: Their names, if known.
        crop_fraction: The share of a photo's short side that the model sees.
        interpolation: How photos are resized for it: `"bilinear"` or `"bicubic"`.
        white_level: The value that is white in its images, if they have more than 8 bits.
        pixels: The range that the model takes, as `--pixels` names it, if that was stated.
    """

    def __init__(
        self,
        units: int,
        class_names: Sequence[str] | None = None,
        crop_fraction: float = 1.0,
        interpolation: str = "bilinear",
        white_level: float | None = None,
        pixels: str | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs.setdefault(
            "kernel_initializer", keras.initializers.VarianceScaling(1 / 3, "fan_in", "uniform")
        )
        super().__init__(units, **kwargs)
        self.class_names = class_names
        self.crop_fraction = crop_fraction
        self.interpolation = interpolation
        self.white_level = white_level
        self.pixels = pixels

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **_notes_on(self)}


@serializable
class ModelNotes(keras.layers.Identity):
    """Passes images on unchanged, and holds a `Classifier`'s notes for a model that has none."""

    def __init__(
        self,
        class_names: Sequence[str] | None = None,
        crop_fraction: float = 1.0,
        interpolation: str = "bilinear",
        white_level: float | None = None,
        pixels: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.class_names = class_names
        self.crop_fraction = crop_fraction
        self.interpolation = interpolation
        self.white_level = white_level
        self.pixels = pixels

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "dtype": "float32", **_notes_on(self)}


def _notes_on(layer: Classifier | ModelNotes) -> dict[str, Any]:
    return {
        "class_names": list(layer.class_names) if layer.class_names else None,
        "crop_fraction": layer.crop_fraction,
        "interpolation": layer.interpolation,
        "white_level": layer.white_level,
        "pixels": layer.pixels,
    }


def find_classifier(model: keras.Model) -> Classifier | None:
    """The model's `Classifier`, if it has one."""
    return next((layer for layer in all_layers(model) if isinstance(layer, Classifier)), None)


def metadata_holders(model: keras.Model) -> list[Classifier | ModelNotes]:
    return [layer for layer in all_layers(model) if isinstance(layer, Classifier | ModelNotes)]


def read_metadata(model: keras.Model) -> dict[str, Any]:
    """What is saved with a model, under the names of `Classifier`'s arguments. It may be empty."""
    holders = metadata_holders(model)
    return _notes_on(find_classifier(model) or holders[0]) if holders else {}
