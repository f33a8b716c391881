"""What reading and copying a model needs of Keras that it does not make public."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import keras
from keras import tree
from keras.src.backend.common.masking import get_keras_mask, set_keras_mask
from keras.src.models.functional import Functional
from keras.src.utils.tracking import Tracker

_STORES = ("trainable_variables", "non_trainable_variables", "layers", "metrics", "seed_generators")
# What ties a layer to its graphs, its last call, its backend or its training. A copy has its own.
_BOOKKEEPING = {
    *(f"_{store}" for store in _STORES),
    *("_tracker", "_tracked", "build", "_inbound_nodes", "_outbound_nodes"),
    *("_losses", "_loss_ids", "_losses_override", "_thread_state"),
    *("_modules", "_parameters", "_buffers", "_torch_params"),
    *("optimizer", "history", "loss", "_loss_tracker"),
}
_BOOKKEEPING_PREFIXES = ("_self_", "_compile", "_jax_")
_GRAPH_ATTRIBUTES = {"_functional", "_operations", "_operations_by_depth"}
_OF_TRAINING_ALONE = {"optimizer", "history", "loss"}


def is_graph(model: Any) -> bool:
    """Whether this is a functional or a built sequential model."""
    return isinstance(_functional(model), Functional)


def _functional(model: Any) -> Any:
    return getattr(model, "_functional", model)


def input_structure(model: keras.Model) -> Any:
    return _functional(model)._inputs_struct


def output_structure(model: keras.Model) -> Any:
    return _functional(model)._outputs_struct


def calls(model: keras.Model) -> Iterator[Any]:
    """The nodes of a graph in running order, without its inputs."""
    by_depth = _functional(model)._nodes_by_depth
    nodes = itertools.chain.from_iterable(by_depth[d] for d in sorted(by_depth, reverse=True))
    return (node for node in nodes if not node.is_input)


def producer(tensor: keras.KerasTensor) -> Any:
    """The layer or op that gave a symbolic tensor."""
    return tensor._keras_history.operation


def function_between(inputs: Any, outputs: Any) -> Callable[[Any], Any]:
    """A part of a graph. In Keras 3.10, `keras.Function` cannot start from an inner tensor."""

    def run(values: Any) -> Any:
        known = dict(zip(map(id, tree.flatten(inputs)), tree.flatten(values), strict=True))
        return tree.map_structure(lambda tensor: _evaluate(tensor, known), outputs)

    return run


def _evaluate(tensor: keras.KerasTensor, known: dict[int, Any]) -> Any:
    if id(tensor) not in known:
        node = producer(tensor)._inbound_nodes[tensor._keras_history.node_index]
        for given in node.input_tensors:
            _evaluate(given, known)
        args, kwargs = node.arguments.fill_in(known)
        results = tree.flatten(node.operation(*args, **kwargs))
        known.update(zip(map(id, node.outputs), results, strict=True))
    return known[id(tensor)]


def inner_layers(layer: Any) -> list[keras.Layer]:
    """Every layer inside this one, in an order that is the same before and after it is built."""
    if not isinstance(layer, keras.Layer):
        return []
    inside = layer._flatten_layers(include_self=False)
    return [inner for inner in inside if not isinstance(inner, keras.layers.InputLayer)]


def held_attributes(layer: keras.Layer) -> dict[str, Any]:
    """A layer's attributes, without those in which Keras keeps track of it or of its graph."""
    internal = _BOOKKEEPING | _GRAPH_ATTRIBUTES
    return {
        name: value
        for name, value in _attributes(layer).items()
        if name not in internal and not name.startswith(_BOOKKEEPING_PREFIXES)
    }


def _attributes(layer: Any) -> dict[str, Any]:
    # PyTorch keeps a module's children apart from its other attributes.
    return {**vars(layer), **vars(layer).get("_modules", {})}


def freeze_alone(layer: keras.Layer, is_frozen: bool) -> None:
    """Set `trainable` on a layer, and not on those inside it."""
    layer._trainable = not is_frozen
    for variable in layer._trainable_variables:
        variable.trainable = not is_frozen


@contextlib.contextmanager
def keeping_masks(arguments: Any) -> Iterator[None]:
    """`MultiHeadAttention` takes the masks off its inputs, so a second call would go without."""
    tensors = [leaf for leaf in tree.flatten(arguments) if keras.ops.is_tensor(leaf)]
    masks = [get_keras_mask(tensor) for tensor in tensors]
    try:
        yield
    finally:
        for tensor, mask in zip(tensors, masks, strict=True):
            if mask is not None:
                set_keras_mask(tensor, mask)


def rebuild_at_next_call(layer: keras.Layer) -> None:
    layer._tracker.unlock()
    layer.built = False


def copy_variable(variable: keras.Variable, dtype: str) -> keras.Variable:
    copy = keras.Variable(
        keras.ops.convert_to_numpy(variable),
        dtype=dtype,
        trainable=variable.trainable,
        autocast=variable._autocast,
        aggregation=variable.aggregation,
        name=variable.name,
    )
    copy._path = variable.path
    copy.regularizer, copy.constraint = variable.regularizer, variable.constraint
    copy.overwrite_with_gradient = variable.overwrite_with_gradient
    return copy


def blank_like(operation: keras.Operation) -> Any:
    """An object of the same class, on which none of the user's code has run."""
    base = keras.Layer if isinstance(operation, keras.Layer) else keras.Operation
    return base.__new__(type(operation))


def fill_copy(blank: Any, original: Any, copy: Callable[[Any], Any]) -> None:
    """Give `blank` bookkeeping of its own, and a copy of everything else that `original` has."""
    fresh = _initialise(blank, original, copy)
    is_layer, is_model = isinstance(original, keras.Layer), isinstance(original, keras.Model)
    if is_layer:
        for store in _STORES:  # first, so that the weights keep their order
            members = [] if is_model and store == "metrics" else getattr(original, f"_{store}")
            for member in map(copy, members):
                if not blank._tracker.is_in_store(store, member) and not _is_input(member):
                    blank._tracker.add_to_store(store, member)
    skipped = fresh | (_BOOKKEEPING if is_model else _BOOKKEEPING - _OF_TRAINING_ALONE)
    for name, value in _attributes(original).items():
        if name in skipped or name.startswith(_BOOKKEEPING_PREFIXES):
            continue
        if (copied := copy(value)) is value and not isinstance(value, keras.Layer | keras.Variable):
            vars(blank)[name] = value
        else:
            setattr(blank, name, copied)
    if is_layer and original.built:
        blank._post_build()
        blank._lock_state()


def _is_input(layer: Any) -> bool:
    return isinstance(layer, keras.layers.InputLayer)


def _initialise(blank: Any, original: Any, copy: Callable[[Any], Any]) -> set[str]:
    """Run Keras's own constructor. Returns the attributes that it sets for a model alone."""
    name = original.name
    if isinstance(original, Functional):
        inputs = tree.map_structure(lambda x: copy(producer(x)).output, original._inputs_struct)
        Functional.__init__(blank, inputs, original._run_through_graph(inputs, copy), name=name)
    elif isinstance(original, keras.Sequential):
        keras.Sequential.__init__(blank, [copy(layer) for layer in original._layers], name=name)
    elif isinstance(original, keras.Model):
        keras.Model.__init__(blank, name=name)
    else:
        base = keras.Layer if isinstance(original, keras.Layer) else keras.Operation
        base.__init__(blank, name=name)
        return set()
    return set(vars(blank)) - set(vars(keras.Layer(name=name)))


def renumber_tracker(holder: Any) -> None:
    """A tracker, such as a copied metric's, knows its members by their addresses."""
    if isinstance(holder, Tracker):
        holder.stored_ids = {name: set(map(id, held)) for name, (_, held) in holder.config.items()}
