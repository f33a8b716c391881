"""Building a Keras 3 model from a file that Keras 2 wrote.

Keras 3's own reader fails on nested models, on op layers and on several common layers' arguments,
and gives some names a new meaning. This one makes only built-in layers and a few arithmetic ops,
so it runs no code from the file.
"""

import collections
import io
import operator
import zipfile
from collections.abc import Callable
from typing import Any

import h5py
import keras
import numpy as np

from keras_sharedbasis.graph.private_api import producer
from keras_sharedbasis.weights.keras2_layers import Config, build_layer, decoded, name_of
from keras_sharedbasis.weights.keras2_weights import (
    Built,
    fill_from_archive,
    fill_from_h5,
    texts_in,
)

_MODELS = ("Sequential", "Functional", "Model")
_OP_LAYERS = ("TFOpLambda", "SlicingOpLambda")
_OPS: dict[str, Callable[..., Any]] = {
    "__operators__.add": operator.add,
    "__operators__.getitem": operator.getitem,
    "math.add": operator.add,
    "math.multiply": operator.mul,
    "math.subtract": operator.sub,
    "math.truediv": operator.truediv,
    "nn.bias_add": operator.add,
    "cast": keras.ops.cast,
}
_CONSTANT = "_CONSTANT_VALUE"


def load_keras2_h5(file: h5py.File, config: Config) -> keras.Model:
    """Raises `ValueError` for what it cannot build."""
    if file.attrs.get("backend") in ("theano", b"theano"):
        raise ValueError("it was trained on Theano, whose convolutions flip their kernels")
    weights = file["model_weights"]
    if isinstance(config["config"], list):  # a nested model then has its name only there
        names = texts_in(weights, "layer_names")
        if len(names) == len(config["config"]):
            for entry, name in zip(config["config"], names, strict=True):
                entry["name"] = name
    built = _build(config, None)
    fill_from_h5(built, weights)
    _finalize(built)
    return built.call


def load_keras2_archive(archive: zipfile.ZipFile, config: Config) -> keras.Model:
    """The same for a `.keras` file."""
    built = _build(config, None)
    with h5py.File(io.BytesIO(archive.read("model.weights.h5")), "r") as weights:
        fill_from_archive(built, weights)
    _finalize(built)
    return built.call


def _finalize(built: Built) -> None:
    """`Normalization` caches its statistics."""
    if isinstance(built.call, keras.layers.Normalization):
        built.call.finalize_state()
    for part in built.parts:
        _finalize(part)


def _build(entry: Config, given: Any) -> Built:
    """`given` is what it will be called on, which a sequential model may need for its shape."""
    kind, config = entry["class_name"], entry["config"]
    if isinstance(config, list):  # a sequential model, up to Keras 2.2.2
        config = {"name": entry.get("name", "sequential"), "layers": config}
    if kind in _MODELS:
        model, parts = _sequence(config, given) if kind == "Sequential" else _graph(config)
        return Built(model, kind, config, parts)
    if kind in _OP_LAYERS and config["function"] in _OPS:
        return Built(_op(config["function"], name_of(config)), kind, config)
    if kind in _OP_LAYERS:
        raise ValueError(f"Keras 3 cannot load its op tf.{config['function']}")
    return Built(build_layer(entry), kind, config)


def _input(config: Config) -> keras.KerasTensor:
    shape = decoded(config["batch_input_shape"])
    return keras.Input(batch_shape=shape, dtype=config.get("dtype"), name=name_of(config))


def _sequence(config: Config, given: Any) -> tuple[keras.Model, list[Built]]:
    entries = config["layers"]
    first = entries[0]["config"]
    if entries[0]["class_name"] == "InputLayer":
        images, entries = _input(first), entries[1:]
    elif given is not None:
        images = keras.Input(batch_shape=given.shape, dtype=given.dtype)
    else:
        images = _input({**first, "name": "images"})
    x, parts = images, []
    for entry in entries:
        parts.append(_build(entry, x))
        x = parts[-1].call(x)
    return keras.Model(images, x, name=name_of(config)), parts


class _Wiring:
    """A graph's tensors, by the file's references to them: `[layer, call, output, keywords]`."""

    def __init__(self, config: Config) -> None:
        self._names = {_CONSTANT, *(entry["name"] for entry in config["layers"])}
        self.results: dict[str, list[list[Any]]] = collections.defaultdict(list)
        self._first_call: dict[str, int] = {}  # a nested model's calls may be counted from 1
        uses = [[entry["inbound_nodes"] for entry in config["layers"]], config["output_layers"]]
        for name, call, *_ in self.references(uses):
            self._first_call[name] = min(call, self._first_call.get(name, call))

    def _is_reference(self, value: Any) -> bool:
        is_long = isinstance(value, list) and len(value) >= 3
        return is_long and isinstance(value[0], str) and value[0] in self._names

    def references(self, value: Any) -> list[list[Any]]:
        if self._is_reference(value):
            return [value, *self.references(value[3:])]
        if isinstance(value, dict):
            value = list(value.values())
        items = value if isinstance(value, list) else []
        return [reference for item in items for reference in self.references(item)]

    def is_ready(self, node: Any) -> bool:
        return all(
            name == _CONSTANT or call - self._first_call[name] < len(self.results[name])
            for name, call, *_ in self.references(node)
        )

    def resolve(self, value: Any) -> Any:
        if self._is_reference(value):
            name, call, output = value[:3]
            if name == _CONSTANT:
                return decoded(output)
            return self.results[name][call - self._first_call.get(name, 0)][output]
        if isinstance(value, dict) and "class_name" not in value:
            return {key: self.resolve(item) for key, item in value.items()}
        return list(map(self.resolve, value)) if self.references(value) else decoded(value)

    def tensors(self, value: Any) -> Any:
        """Resolved, with a list of one unpacked."""
        found = self.resolve(value)
        return found[0] if isinstance(found, list) and len(found) == 1 else found


def _graph(config: Config) -> tuple[keras.Model, list[Built]]:
    entries = {entry["name"]: entry for entry in config["layers"]}
    wiring = _Wiring(config)
    built: dict[str, Built] = {}
    for name, entry in entries.items():
        if entry["class_name"] == "InputLayer":
            wiring.results[name].append([_input(entry["config"])])
    waiting = {name: list(entry["inbound_nodes"]) for name, entry in entries.items()}
    while any(waiting.values()):
        name = next((n for n, nodes in waiting.items() if nodes and wiring.is_ready(nodes[0])), "")
        if not name:
            raise ValueError("its layers form a loop")
        node = waiting[name].pop(0)
        inputs, keywords = wiring.tensors(node), wiring.references(node)[0][3:]
        if name not in built:
            built[name] = _build(entries[name], inputs)
        outputs = built[name].call(inputs, **(wiring.resolve(keywords[0]) if keywords else {}))
        wiring.results[name].append(keras.tree.flatten(outputs))
    inputs, outputs = (wiring.tensors(config[key]) for key in ("input_layers", "output_layers"))
    model = keras.Model(inputs, outputs, name=name_of(config))
    return model, [built[name] for name in entries if name in built]


def _op(function: str, op_name: str) -> Callable[..., Any]:
    def call(x: Any, name: Any = None, data_format: str | None = None, **others: Any) -> Any:
        if data_format == "NCHW":
            raise ValueError(f"Keras 3 cannot load its op tf.{function} for channels first")
        (other,) = others.values()
        if function.endswith("getitem"):
            parts = other if isinstance(other, list | tuple) else [other]
            other = tuple(
                slice(p["start"], p["stop"], p["step"]) if isinstance(p, dict) else p for p in parts
            )
        y = _OPS[function](x, np.array(other, "float32") if isinstance(other, list) else other)
        if y is not x:
            producer(y).name = op_name  # the one that Keras makes up may be a layer's of the file
        return y

    return call
