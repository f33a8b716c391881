"""A functional model as a flat list of steps, for reading and rewriting."""

import collections
import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras
from keras import tree

from keras_sharedbasis.graph import private_api
from keras_sharedbasis.graph.cloning import Cloner
from keras_sharedbasis.graph.private_api import is_graph as is_graph
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.utils.errors import UserError, first_line


@dataclasses.dataclass(eq=False)
class Value:
    """A tensor of the graph."""

    shape: tuple[int | None, ...]
    dtype: str
    producer: "Step | None" = None


@dataclasses.dataclass(eq=False)
class Step:
    """One call of a layer or an op."""

    operation: Any
    arguments: tuple[Any, dict[str, Any]]
    outputs: list[Value] = dataclasses.field(default_factory=list)

    @property
    def inputs(self) -> list[Value]:
        return [leaf for leaf in tree.flatten(self.arguments) if isinstance(leaf, Value)]


Replay = Callable[[Step, Any, dict[str, Any]], Any]


def as_functional(
    model: keras.Model, input_shape: tuple[int | None, ...] | None = None, whole: bool = False
) -> keras.Model:
    """The model itself, or a graph that uses the weights of a subclassed one.

    The graph has the model's layers as its steps where `call` can be followed, which fixes its
    behaviour at that of inference. Otherwise, or if `whole`, the model is its one step.
    """
    if _has_plain_call(model):
        return model
    if is_graph(model):
        inputs = tree.map_structure(
            lambda x: keras.Input(x.shape[1:], dtype=x.dtype), private_api.input_structure(model)
        )
        return keras.Model(inputs, Cloner(share_weights=True)(model)(inputs), name=model.name)
    input_shape = input_shape or (model.get_build_config() or {}).get("input_shape", ())[1:]
    if not (input_shape and model.built):
        raise UserError(
            f'Model "{model.name}" is subclassed or sequential, and is not built. '
            "Call it on a batch of images first."
        )
    images = keras.Input(input_shape)
    if not whole:
        with contextlib.suppress(Exception):  # the user's code may refuse symbolic tensors anyhow
            outputs = Cloner(share_weights=True)(model).call(images)
            opened = keras.Model(images, outputs, name=model.name)
            if len(opened.weights) == len(model.weights):
                return opened
    try:
        return keras.Model(images, Cloner(share_weights=True)(model)(images), name=model.name)
    except Exception as error:
        raise UserError(
            f'Cannot follow the call() of subclassed model "{model.name}" ({first_line(error)}). '
            "Write it with layers and keras.ops only, or as a functional model."
        ) from None


class Graph:
    """The steps of a model in running order, with nested models laid flat.

    A custom block is one step. See `graph.blocks` for the layers inside it.
    """

    def __init__(
        self, model: keras.Model, input_shape: tuple[int | None, ...] | None = None
    ) -> None:
        model = as_functional(model, input_shape)
        self.name = model.name
        self.steps: list[Step] = []
        self.inputs = [Value(tensor.shape, tensor.dtype) for tensor in model.inputs]
        self.outputs = self._inline(model, self.inputs)
        self.input_names = [tensor.name for tensor in model.inputs]
        self._model = model
        self._consumers: dict[Value, list[Step | None]] = collections.defaultdict(list)
        for step in self.steps:
            for value in step.inputs:
                self._consumers[value].append(step)
        for value in tree.flatten(self.outputs):
            self._consumers[value].append(None)

    def _inline(self, model: keras.Model, inputs: list[Value], training: bool | None = None) -> Any:
        """`training` is what the model itself was told, as in `base(x, training=False)`."""
        values = {id(tensor): value for tensor, value in zip(model.inputs, inputs, strict=True)}
        for node in private_api.calls(model):
            args, kwargs = node.arguments.fill_in(values)
            if training is not None and takes_training(node.operation):
                kwargs = {"training": training, **kwargs}
            step = Step(node.operation, (args, kwargs))
            if _has_plain_call(node.operation) and node.operation.activity_regularizer is None:
                outputs = self._inline(node.operation, step.inputs, kwargs.get("training"))
                step.outputs = tree.flatten(outputs)
            else:
                step.outputs = [Value(t.shape, t.dtype, step) for t in node.outputs]
                self.steps.append(step)
            values.update(zip(map(id, node.outputs), step.outputs, strict=True))
        return tree.map_structure(lambda y: values[id(y)], private_api.output_structure(model))

    def consumers(self, value: Value) -> list[Step | None]:
        """The steps that read `value`, and None if it is an output."""
        return self._consumers[value]

    def only_consumer(self, value: Value) -> Step | None:
        """The step that reads `value`, if nothing else does."""
        consumers = self._consumers[value]
        return consumers[0] if len(consumers) == 1 else None

    def run(self, inputs: Any, replay: Replay | None = None) -> Any:
        """Run on real or symbolic tensors. `replay(step, args, kwargs)` stands in for each call."""
        tensors = dict(zip(self.inputs, tree.flatten(inputs), strict=True))
        readers_left = {value: len(steps) for value, steps in self._consumers.items()}

        def take(leaf: Any) -> Any:
            if not isinstance(leaf, Value):
                return leaf
            readers_left[leaf] -= 1
            return tensors[leaf] if readers_left[leaf] else tensors.pop(leaf)

        for step in self.steps:
            args, kwargs = tree.map_structure(take, step.arguments)
            outputs = replay(step, args, kwargs) if replay else step.operation(*args, **kwargs)
            tensors.update(zip(step.outputs, tree.flatten(outputs), strict=True))
        return tree.map_structure(take, self.outputs)

    def rebuild(
        self,
        replay: Replay,
        name: str,
        input_shape: tuple[int | None, ...] | None = None,
        float32: bool = False,
    ) -> keras.Model:
        """A new model whose layers are those that `replay` calls, with the same output names.

        With `float32`, an input of another floating-point type becomes float32.
        """

        def new_input(old: keras.KerasTensor) -> keras.KerasTensor:
            dtype = "float32" if float32 and "float" in old.dtype else old.dtype
            new = keras.Input(input_shape or old.shape[1:], dtype=dtype, name=old.name)
            private_api.producer(new).dtype_policy = "float32"  # whatever the global policy is
            return new

        inputs = tree.map_structure(new_input, private_api.input_structure(self._model))
        model = keras.Model(inputs, self.run(inputs, replay), name=name)
        self._name_outputs(model)
        is_float32 = all(layer.compute_dtype == "float32" for layer in model.layers)
        model.dtype_policy = "float32" if is_float32 else self._model.dtype_policy
        return model

    def _name_outputs(self, model: keras.Model) -> None:
        """An output has its layer's name, and that layer may have been merged or laid flat."""
        olds, news = ([private_api.producer(y) for y in m.outputs] for m in (self._model, model))
        by_name = {operation.name: operation for operation in model.operations}
        for old, new in zip(olds, news, strict=True):
            if olds.count(old) == news.count(new) == 1 and new.name not in self.input_names:
                if (namesake := by_name.get(old.name)) is not None:
                    namesake.name, by_name[new.name] = new.name, namesake
                new.name, by_name[old.name] = old.name, new
        model.output_names = [old.name for old in olds]


def call_on_inputs(model: keras.Model, inputs: Sequence[Any], training: bool) -> Any:
    """Call a model on a flat list of its inputs, in whatever structure it takes them."""
    tensors = [keras.ops.convert_to_tensor(x) for x in inputs]
    if is_graph(model):
        return model(
            tree.pack_sequence_as(private_api.input_structure(model), tensors), training=training
        )
    return model(tensors[0], training=training)


def takes_training(operation: Any) -> bool:
    """Whether `training` matters to a layer or to those inside it."""
    return isinstance(operation, keras.Layer) and any(
        "training" in inspect.signature(layer.call).parameters
        for layer in (operation, *private_api.inner_layers(operation))
    )


def _has_plain_call(model: Any) -> bool:
    """Whether this is a graph that does nothing besides calling its layers."""
    known = ("keras.", "keras_sharedbasis.")
    return is_graph(model) and type(model).call.__module__.startswith(known)


class Copier:
    """Calls copies of steps, with weights of their own, under names that do not collide.

    The copies compute in float32, unless `float32` is False. For `substitutes`, see `Cloner`.
    """

    def __init__(
        self, graph: Graph, float32: bool = True, substitutes: Iterable[tuple[Any, Any]] = ()
    ) -> None:
        self.clone = Cloner(float32, substitutes=substitutes)
        self._named: set[int] = set()
        self._names = set(graph.input_names)

    def unique_name(self, name: str) -> str:
        candidates = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
        name = next(candidate for candidate in candidates if candidate not in self._names)
        self._names.add(name)
        return name

    def __call__(self, step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        copy = self.clone(step.operation)
        if id(copy) not in self._named:
            self._named.add(id(copy))
            copy.name = self.unique_name(copy.name)
            given = [x for x in tree.flatten((args, kwargs)) if isinstance(x, keras.KerasTensor)]
            is_resized = [x.shape[1:] for x in given] != [x.shape[1:] for x in step.inputs]
            is_stateless = isinstance(copy, keras.Layer) and not copy.variables
            if is_resized and is_stateless and not private_api.inner_layers(copy):
                private_api.rebuild_at_next_call(copy)  # it may have noted its input's size
        return copy(*args, **kwargs)


def float32_copy(model: keras.Model) -> keras.Model:
    """A flat copy that computes in float32 at every depth."""
    graph = Graph(model)
    return graph.rebuild(Copier(graph), model.name, float32=True)


def basis_of(step: Step) -> Any:
    """The `SharedBasis` whose kernel a `CoefficientConv` step is given directly, or None."""
    producer = step.inputs[1].producer if step.operation.shared_rank else None
    return producer.operation if producer and isinstance(producer.operation, SharedBasis) else None
