"""Filling a model from Keras 2's two ways of storing weights."""

import collections
import dataclasses
import re
from typing import Any

import h5py
import keras

from keras_sharedbasis.weights.keras2_layers import Config

_LAYER_GROUPS = ("layers", "_layer_checkpoint_dependencies")  # the second up to Keras 2.13


@dataclasses.dataclass(eq=False)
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
    """A `.keras` file nests its groups, and names each by its layer's class and a rising number."""
    layers: h5py.Group = next((group[key] for key in _LAYER_GROUPS if key in group), {})
    by_class: dict[str, list[str]] = collections.defaultdict(list)
    for key in sorted(layers, key=lambda key: (len(key), key)):
        by_class[re.sub(r"_\d+$", "", key).replace("_", "")].append(key)
    counts = collections.Counter(part.kind.lower() for part in model.parts)
    weighted = [part for part in model.parts if any(map(len, part.weights()))]
    for kind in {part.kind.lower() for part in weighted}:
        if len(by_class[kind]) != counts[kind]:
            raise ValueError("its weights do not match its layers; Keras 2 can save it as .h5")
    for part in model.parts:
        names = by_class[part.kind.lower()]
        name = names.pop(0) if names else None
        if part not in weighted:
            continue
        own = layers[name]
        if part.parts:
            fill_from_archive(part, own)
        elif len(own["vars"]) == len(part.call.weights):
            for number, variable in enumerate(part.call.weights):
                _assign(variable, own["vars"], str(number))
        else:
            raise ValueError(f"Keras 2's {part.kind} can be read only from an .h5 file")


def texts_in(group: h5py.Group, attribute: str) -> list[str]:
    return [text.decode() if isinstance(text, bytes) else text for text in group.attrs[attribute]]


def _assign(variable: keras.Variable, group: h5py.Group, name: str) -> None:
    stored = group[name]
    is_inside = stored.file == group.file and not (stored.external or stored.is_virtual)
    if not is_inside or stored.shape != tuple(variable.shape):
        raise ValueError(f'its weight "{name}" does not fit {variable.path}')
    variable.assign(stored[()])
