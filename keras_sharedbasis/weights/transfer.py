"""Fitting a trained classifier or backbone to other classes or another image size."""

from typing import Any

import keras
from keras import activations, layers

from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.signature import Shape, Signature, resized_shape
from keras_sharedbasis.graph.signature_edits import with_image_size
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.layers.batch_norm import MOMENTUM
from keras_sharedbasis.layers.classifier import Classifier, metadata_of
from keras_sharedbasis.utils.errors import UserError, some_of

# What shows that a layer's outputs are features, since no layer of scores is followed by it.
_RECTIFIERS = (
    activations.relu,
    activations.relu6,
    activations.leaky_relu,
    activations.elu,
    activations.gelu,
    activations.silu,
    activations.hard_silu,
)
_FEATURE_LAYERS = (
    layers.Add,
    layers.Concatenate,
    layers.BatchNormalization,
    layers.LayerNormalization,
    layers.GroupNormalization,
)


def check_trainable(signature: Signature) -> None:
    """Refuse a model that class labels alone cannot train."""
    if len(signature.outputs) > 1:
        names = some_of([output.name for output in signature.outputs])
        raise UserError(
            f'Model "{signature.name}" has several outputs ({names}), and class labels train only '
            "one. Save a model with that one alone, or train it with model.fit."
        )
    (output,) = signature.outputs
    if output.predicts == "mask" or output.activation == "integers":
        signature.require_class_output()


def is_backbone(model: keras.Model, signature: Signature) -> bool:
    """Whether a model gives features, as with `include_top=False`, pooled or not."""
    (output,) = signature.outputs
    if not output.is_vector:
        return True
    if not output.is_assumed or output.activation != "logits":
        return False
    graph = Graph(model)
    last = _scoring_step(graph)
    from_last = [step.operation for step in graph.steps[graph.steps.index(last) :]]
    if any(map(_rectifies, from_last)):
        return True
    if len(last.outputs[0].shape) == 2:  # it works on pooled features
        return False
    is_convolution = isinstance(last.operation, layers.Conv2D)
    return not is_convolution or any(isinstance(op, _FEATURE_LAYERS) for op in from_last)


def _rectifies(operation: keras.Operation) -> bool:
    is_layer = isinstance(operation, layers.ReLU | layers.LeakyReLU | layers.PReLU | layers.ELU)
    return is_layer or getattr(operation, "activation", None) in _RECTIFIERS


def has_dense_head(model: keras.Model) -> bool:
    """Whether a model ends in a plain `Dense` layer, and perhaps a softmax or a sigmoid."""
    graph = Graph(model)
    return _is_dense_head(_scoring_step(graph), graph)


def add_head(backbone: keras.Model, image_size: int | None, classes: int) -> keras.Model:
    """A float32 copy to train, with pooling and a new `Classifier` after its last layer."""
    graph, shape = _resized(backbone, image_size)
    copy = Copier(graph)
    body = graph.rebuild(copy, backbone.name, shape, float32=True)
    features = _as_vector(body.outputs[0], _scoring_step(graph).operation, copy)
    metadata = metadata_of(backbone).replace(class_names=None).to_config()
    head = Classifier(classes, **metadata, name=copy.unique_name("classifier"), dtype="float32")
    model = keras.Model(body.input, head(features), name=backbone.name)
    model.dtype_policy = "float32"
    return model


def limit_norm_momentum(model: keras.Model) -> None:
    """Keras's 0.99, and its MobileNets' 0.999, leave BN's statistics behind in a short run."""
    for layer in inner_layers(model):
        if isinstance(layer, layers.BatchNormalization) and layer.trainable:
            layer.momentum = min(layer.momentum, MOMENTUM)


def _resized(model: keras.Model, image_size: int | None) -> tuple[Graph, Shape | None]:
    if not image_size:
        return Graph(model), None
    shape = resized_shape(tuple(model.inputs[0].shape[1:]), image_size)
    return Graph(with_image_size(model, image_size)), shape


def _is_dense_head(step: Step, graph: Graph) -> bool:
    is_dense = type(step.operation) in (layers.Dense, Classifier)
    return is_dense and len(step.inputs[0].shape) == 2 and _only_squashes_after(step, graph)


def adapt(model: keras.Model, image_size: int | None, classes: int | None = None) -> keras.Model:
    """A float32 copy to train, with a new `Classifier` for `classes`, or else with its own head.

    Its own head becomes a `Classifier`, which gives logits, if it is a plain `Dense` layer.
    """
    graph, shape = _resized(model, image_size)
    old = _scoring_step(graph)
    if classes:
        use_bias = getattr(old.operation, "use_bias", True)
        metadata = metadata_of(model).replace(class_names=None).to_config()
        return _with_head(graph, old, shape, classes, use_bias=use_bias, **metadata)
    dense = old.operation
    if _is_dense_head(old, graph):
        kept = ("use_bias", "trainable", "kernel_regularizer", "kernel_constraint")
        options = {name: getattr(dense, name) for name in kept} | metadata_of(model).to_config()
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


def _with_head(
    graph: Graph, old: Step, shape: Shape | None, units: int, **options: Any
) -> keras.Model:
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
