"""Naming the layers inside a block by the attributes that lead to them, as in `mlp.layers.0`."""

import collections
from collections.abc import Iterable
from typing import Any

import keras

from keras_sharedbasis.graph.private_api import held_attributes, is_graph


def layers_by_path(block: keras.Layer) -> dict[str, keras.Layer]:
    """Shorter paths come first. A layer that is held in several places is listed under each."""
    found: dict[str, keras.Layer] = {}
    waiting, opened = collections.deque([("", block)]), {id(block)}
    while waiting:
        prefix, holder = waiting.popleft()
        for key, value in _members(holder):
            if isinstance(value, keras.Layer):
                found[f"{prefix}{key}"] = value
            if isinstance(value, keras.Layer | list | tuple | dict) and id(value) not in opened:
                opened.add(id(value))
                waiting.append((f"{prefix}{key}.", value))
    return found


def _members(holder: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(holder, dict):
        return holder.items()
    if isinstance(holder, list | tuple):
        return enumerate(holder)
    members = sorted(held_attributes(holder).items())
    if isinstance(holder, keras.Sequential) or is_graph(holder):
        layers = [a for a in holder.layers if not isinstance(a, keras.layers.InputLayer)]
        members += [(f"layers.{index}", layer) for index, layer in enumerate(layers)]
    return members
