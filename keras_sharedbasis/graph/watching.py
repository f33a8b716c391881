"""Seeing what layers are given and what they give, wherever in a model they are called."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras

Visitor = Callable[[Any, Any, Any], None]


def input_tensors(call: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The tensors among a call's arguments, in the order of its signature."""
    signature = inspect.signature(call)
    known = {name: value for name, value in kwargs.items() if name in signature.parameters}
    bound = signature.bind_partial(*args, **known).arguments
    ordered = [bound[name] for name in signature.parameters if name in bound]
    return [leaf for leaf in keras.tree.flatten(ordered) if hasattr(leaf, "shape")]


@contextlib.contextmanager
def watching(
    layers: Iterable[keras.Layer], visit: Visitor, before_activation: bool = False
) -> Iterator[None]:
    """Call `visit(layer, first input, output)` whenever one of `layers` is called.

    The layers are altered meanwhile, so they must be copies and not the user's own.
    """
    with watching_all_inputs(layers, lambda a, x, y: visit(a, x[0], y), before_activation):
        yield


@contextlib.contextmanager
def watching_all_inputs(
    layers: Iterable[keras.Layer], visit: Visitor, before_activation: bool = False
) -> Iterator[None]:
    """As `watching`, but `visit` is given the list of the layer's `input_tensors`."""
    with contextlib.ExitStack() as stack:
        for layer in layers:
            stack.enter_context(_watching_one(layer, visit, before_activation))
        yield


@contextlib.contextmanager
def _watching_one(layer: keras.Layer, visit: Visitor, before_activation: bool) -> Iterator[None]:
    call, activation = layer.call, getattr(layer, "activation", None)

    @functools.wraps(call)
    def watched(*args: Any, **kwargs: Any) -> Any:
        y = call(*args, **kwargs)
        visit(layer, input_tensors(call, args, kwargs), y)
        return activation(y) if before_activation and activation else y

    changes = {"call": watched}
    if before_activation:
        changes["activation"] = keras.activations.linear
    attributes = vars(layer)
    before = {name: attributes[name] for name in changes if name in attributes}
    attributes.update(changes)
    try:
        yield
    finally:
        for name in changes:
            del attributes[name]
        attributes.update(before)
