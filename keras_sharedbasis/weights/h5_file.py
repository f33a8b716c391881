"""Loading the models that Keras writes and then misreads: `.h5` files, and all of Keras 2's."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import keras

from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.keras2_file import load_keras2_archive, load_keras2_h5
from keras_sharedbasis.weights.private_api import op_class


class HoldsCode(Exception):
    """The model has a Lambda layer."""


def load_h5_model(path: Path) -> keras.Model:
    with h5py.File(path, "r") as file:
        if "model_config" not in file.attrs:
            raise UserError(
                f'"{path}" holds weights but no model. In Python, build the model, call '
                'model.load_weights(...), then model.save("model.keras").'
            )
        config = json.loads(file.attrs["model_config"])
        names = set(_class_names(config))
        if "Lambda" in names:  # Keras's safe mode came late to .h5 files: do not rely on it alone
            raise HoldsCode
        version = file.attrs.get("keras_version", "")[:1]
        if version in ("2", b"2"):
            return load_keras2_h5(file, config)
        if version in ("1", b"1"):
            raise ValueError("it is from Keras 1")
    ops = {name: _OpOrLayer(name) for name in names if op_class(name)}
    return keras.saving.load_model(path, ops, compile=False, safe_mode=True)


def load_archive(path: Path) -> keras.Model:
    """A `.keras` file of either Keras."""
    with zipfile.ZipFile(path) as archive:
        if json.loads(archive.read("metadata.json"))["keras_version"].startswith("2"):
            config = json.loads(archive.read("config.json"))
            if "Lambda" in _class_names(config):
                raise HoldsCode
            return load_keras2_archive(archive, config)
    return keras.saving.load_model(path, compile=False, safe_mode=True)


def _class_names(config: Any) -> Iterator[str]:
    if isinstance(config, dict):
        yield str(config.get("class_name"))
        config = list(config.values())
    for item in config if isinstance(config, list) else ():
        yield from _class_names(item)


class _OpOrLayer:
    """Builds a layer or an op. `Add` names both, and only a layer can be trainable."""

    def __init__(self, name: str) -> None:
        self._name = name

    def from_config(self, config: dict[str, Any]) -> keras.Operation:
        if "trainable" not in config and (op := op_class(self._name)):
            return op.from_config(config)
        if not hasattr(keras.layers, self._name):
            raise ValueError(f"Unknown layer: '{self._name}'")
        return getattr(keras.layers, self._name).from_config(config)
