"""Fitting a trained classifier to other classes or another image size."""

from typing import Any

import keras
from keras import activations, layers

from keras_sharedbasis.graph.signature import Signature, resized_shape
from keras_sharedbasis.graph.signature_edits import with_image_size
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.layers.classifier import Classifier, read_metadata
from keras_sharedbasis.utils.errors import UserError, some_of


def check_trainable(signature: Signature) -> None:
    """Refuse a model that class labels alone cannot train."""
    signature.require_class_output()
    if len(signature.outputs) > 1:
        names = some_of([output.name for output in signature.outputs])
        raise UserError(
            f'Model "{signature.name}" has several outputs ({names}), and class labels train only '
            "one. Save a model with that one alone, or train it with model.fit."
        )


def adapt(model: keras.Model, image_size: int | None, classes: int | None = None) -> keras.Model:
    """A float32 copy to train, with a new `Classifier` for `classes`, or else with its own head.

    Its own head becomes a `Classifier`, which gives logits, if it is a plain `Dense` layer.
    """
    shape = None
    if image_size:
        shape = resized_shape(tuple(model.inputs[0].shape[1:]), image_size)
        model = with_image_size(model, image_size)
    graph = Graph(model)
    old = _scoring_step(graph)
    if classes:
        use_bias = getattr(old.operation, "use_bias", True)
        metadata = read_metadata(model) | {"class_names": None}
        return _with_head(graph, old, shape, classes, use_bias=use_bias, **metadata)
    dense = old.operation
    is_plain = type(dense) in (layers.Dense, Classifier) and len(old.inputs[0].shape) == 2
    if is_plain and _only_squashes_after(old, graph):
        kept = ("use_bias", "trainable", "kernel_regularizer", "kernel_constraint")
        options = {name: getattr(dense, name) for name in kept} | read_metadata(model)
        adapted = _with_head(graph, old, shape, dense.units, **options)
        adapted.layers[-1].set_weights(dense.get_weights())
        return adapted
    return graph.rebuild(Copier(graph), model.name, shape, float32=True)


def _scoring_step(graph: Graph) -> Step:
    """The last layer with a matrix of weights. What follows it only reshapes or squashes."""
    for step in reversed(graph.steps):
        if any(weight.ndim > 1 for weight in getattr(step.operation, "weights", ())):
            return step
    raise UserError(f'Model "{graph.name}" has no layer that scores classes. Give a classifier.')


def _with_head(graph: Graph, old: Step, shape: Any, units: int, **options: Any) -> keras.Model:
    """A copy in which a `Classifier` replaces `old` and all that depends on it."""
    copy, replaced = Copier(graph), {old}
    for step in graph.steps:
        if any(value.producer in replaced for value in step.inputs):
            replaced.add(step)
    logits = None

    def replay(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        nonlocal logits
        if step not in replaced:
            return copy(step, args, kwargs)
        if step is old:
            features = _as_vector(keras.tree.flatten((args, kwargs))[0], old.operation, copy)
            name = copy.unique_name(old.operation.name)
            logits = Classifier(units, **options, name=name, dtype="float32")(features)
        return [logits] * len(step.outputs)

    return graph.rebuild(replay, graph.name, shape, float32=True)


def _as_vector(features: keras.KerasTensor, old_head: keras.Layer, copy: Copier) -> Any:
    """A head that is a convolution, or a block with its own pooling, is given a feature map."""
    if features.ndim == 2:
        return features
    if features.ndim not in (3, 4):
        raise UserError(
            f'Cannot replace the head "{old_head.name}", which takes shape {features.shape}. '
            "End the model in a Dense layer."
        )
    pool = layers.GlobalAveragePooling2D if features.ndim == 4 else layers.GlobalAveragePooling1D
    layout = getattr(old_head, "data_format", "channels_last")
    return pool(layout, name=copy.unique_name("pool"), dtype="float32")(features)


def _only_squashes_after(head: Step, graph: Graph) -> bool:
    """Whether nothing but a softmax or a sigmoid stands between the head's sums and the output."""
    (output,) = keras.tree.flatten(graph.outputs)
    after = graph.steps[graph.steps.index(head) + 1 :]
    functions = [head.operation.activation, *(_function_of(step.operation) for step in after)]
    applied = [function for function in functions if function is not activations.linear]
    is_squashed = len(applied) == 1 and applied[0] in (activations.softmax, activations.sigmoid)
    return output.shape == head.outputs[0].shape and (is_squashed or not applied)


def _function_of(operation: Any) -> Any:
    if type(operation) is layers.Softmax:
        return activations.softmax
    return operation.activation if type(operation) is layers.Activation else None
