"""Filling a model from Keras 2's two ways of storing weights."""

import collections
import dataclasses
import re
from typing import Any

import h5py
import keras

from keras_sharedbasis.weights.keras2_layers import Config


@dataclasses.dataclass
class Built:
    """A layer, an op or a model, with its parts in the order in which the file lists them."""

    call: Any
    kind: str  # its class in the file
    config: Config
    parts: list["Built"] = dataclasses.field(default_factory=list)

    def weights(self) -> tuple[list[keras.Variable], list[keras.Variable]]:
        """The trainable ones and the others, which is how an `.h5` file orders them."""
        if not self.parts:
            kinds = ("trainable_weights", "non_trainable_weights")
            trainable, others = (list(getattr(self.call, kind, ())) for kind in kinds)
            return trainable, others
        pairs = [part.weights() for part in self.parts]
        trainable, others = ([w for pair in pairs for w in pair[kind]] for kind in (0, 1))
        if self.config.get("trainable", True):
            return trainable, others
        return [], trainable + others


def fill_from_h5(model: Built, layers: h5py.Group) -> None:
    """An `.h5` file has a group for each layer of the outermost model, under its name."""
    for part in model.parts:
        trainable, others = part.weights()
        if not (variables := trainable + others):
            continue
        group = layers[part.config["name"]]
        for variable, name in zip(variables, texts_in(group, "weight_names"), strict=True):
            if variable.name not in name:
                raise ValueError(f'its weight "{name}" does not fit {variable.path}')
            _assign(variable, group, name)


def fill_from_archive(model: Built, group: h5py.Group) -> None:
    """A `.keras` file nests its groups, and names each by its layer's class and a count."""
    if "layers" not in group:
        raise ValueError("its weights are laid out as in Keras 2.13 or earlier, or on Windows")
    names = {_plain(name): name for name in group["layers"]}
    seen: collections.Counter[str] = collections.Counter()
    for part in model.parts:
        key = part.kind.lower() + (f" {seen[part.kind]}" if seen[part.kind] else "")
        seen[part.kind] += 1
        if not any(map(len, part.weights())):
            continue
        own = group["layers"][names[key]]
        if part.parts:
            fill_from_archive(part, own)
        elif len(own["vars"]) == len(part.call.weights):
            for number, variable in enumerate(part.call.weights):
                _assign(variable, own["vars"], str(number))
        else:
            raise ValueError(f"Keras 2's {part.kind} can be read only from an .h5 file")


def _plain(name: str) -> str:
    """Such as "conv2d 3" for "conv2d_3", and "maxpooling2d" for "max_pooling2d"."""
    return re.sub(r"_(\d+)$", r" \1", name).replace("_", "")


def texts_in(group: h5py.Group, attribute: str) -> list[str]:
    return [text.decode() if isinstance(text, bytes) else text for text in group.attrs[attribute]]


def _assign(variable: keras.Variable, group: h5py.Group, name: str) -> None:
    stored = group[name]
    is_inside = stored.file == group.file and not (stored.external or stored.is_virtual)
    if not is_inside or stored.shape != tuple(variable.shape):
        raise ValueError(f'its weight "{name}" does not fit {variable.path}')
    variable.assign(stored[()])
