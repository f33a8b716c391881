"""Counting a model's parameters and multiply-accumulates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import keras

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.graph.cloning import Cloner
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.steps import Graph, Step
from keras_sharedbasis.graph.watching import input_tensors, watching_all_inputs
from keras_sharedbasis.kernels.geometry import Shape, Sizes
from keras_sharedbasis.utils.errors import UserError, first_line


@dataclasses.dataclass(frozen=True)
class Profile:
    parameters: int  # trainable; a basis counts once
    macs: int  # of convolutions, dense layers and attention at any depth, for one input
    total_parameters: int  # frozen ones too, but no statistics of a normalisation


@dataclasses.dataclass(frozen=True)
class Call:
    """One use of a layer that has MACs, on a batch of one input."""

    layer: keras.Layer
    step: Step  # the layer's own, or that of the block that it is in
    input_shapes: list[Sizes]
    output_shape: Sizes

    @property
    def macs(self) -> int:
        return adapter_for(self.layer).macs(self.input_shapes, self.output_shape)


def count_parameters(model: keras.Layer) -> int:
    """The number of trainable values."""
    return sum(math.prod(variable.shape) for variable in model.trainable_weights)


def count_all_parameters(model: keras.Layer) -> int:
    """The number of values, frozen ones included."""
    everything = (model, *inner_layers(model))
    variables = {id(v): v for layer in everything for v in adapter_for(layer).parameters()}
    return sum(math.prod(variable.shape) for variable in variables.values())


def profile(model: keras.Model, input_shape: Shape | None = None) -> Profile:
    """Count a model's parameters, and its multiply-accumulates for one input.

    Args:
        model: Any built model.
        input_shape: The input to count for, without the batch, if the model takes any size.

    Returns:
        A record of three counts. `parameters` are the trainable ones. `total_parameters` has
        frozen ones too, though not the statistics of a normalisation. `macs` are those of
        convolutions, dense layers and attention, inside custom blocks as well.

    Raises:
        UserError: If the model takes any size and `input_shape` is not given.

    Example:

    >>> profile(create_model("cifar_resnet32_s16u1_double"))
    Profile(parameters=245642, macs=79086208, total_parameters=245642)
    """
    graph = Graph(model, input_shape)
    shapes = [tuple(input_shape or value.shape[1:]) for value in graph.inputs]
    if any(None in shape for shape in shapes):
        raise UserError(
            f'Model "{graph.name}" takes any image size, so its MACs are not fixed. '
            "Pass one: profile(model, input_shape=(224, 224, 3))."
        )
    macs = sum(call.macs for call in list_calls(graph, shapes))
    return Profile(count_parameters(model), macs, count_all_parameters(model))


def list_calls(graph: Graph, input_shapes: Sequence[Sequence[int | None]]) -> list[Call]:
    """Every use of a layer that has MACs, in running order. Nothing is computed."""
    calls: list[Call] = []

    def follow(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        operation = step.operation
        if counted := [layer for layer in inner_layers(operation) if adapter_for(layer).has_macs]:
            calls.extend(_calls_inside(step, counted, args, kwargs))
        outputs = operation.compute_output_spec(*args, **kwargs)
        if adapter_for(operation).has_macs:
            calls.append(
                _call(operation, step, input_tensors(operation.call, args, kwargs), outputs)
            )
        return outputs

    pairs = zip(input_shapes, graph.inputs, strict=True)
    graph.run([keras.KerasTensor((1, *shape), value.dtype) for shape, value in pairs], follow)
    return calls


def _call(layer: keras.Layer, step: Step, inputs: list[Any], outputs: Any) -> Call:
    tensors = [*(x for x in inputs if len(x.shape)), keras.tree.flatten(outputs)[0]]
    # A traced reshape can lose the batch's size, which is 1.
    *input_shapes, output_shape = [(tensor.shape[0] or 1, *tensor.shape[1:]) for tensor in tensors]
    if None in (*input_shapes[0], *output_shape):
        raise UserError(
            f'The MACs of layer "{layer.name}" are not fixed: it gives shape {output_shape}. '
            "Give the layer before it a static output shape."
        )
    return Call(layer, step, input_shapes, output_shape)


def _calls_inside(
    step: Step, counted: list[keras.Layer], args: Any, kwargs: dict[str, Any]
) -> list[Call]:
    """Trace a block's own code, on a copy."""
    clone = Cloner(share_weights=True)
    block, calls = clone(step.operation), list[Call]()
    originals = {id(clone(layer)): layer for layer in counted}

    def visit(layer: keras.Layer, inputs: list[Any], outputs: Any) -> None:
        calls.append(_call(originals[id(layer)], step, inputs, outputs))

    class Tracer(keras.Operation):
        def call(self, *args: Any, **kwargs: Any) -> Any:
            calls.clear()  # a backend may trace more than once
            return block(*args, **kwargs)

    try:
        with watching_all_inputs(map(clone, counted), visit):
            Tracer().compute_output_spec(*args, **kwargs)
    except Exception as error:  # from the user's own code
        raise UserError(
            f'Cannot trace block "{block.name}" to count its MACs '
            f"({first_line(error.__context__ or error)}). Make its call() work on symbolic shapes."
        ) from None
    return calls
