"""Finding what a model's first and last layers do, by running them alone on made-up values.

That treats a Keras layer, an op, a Lambda and a custom layer alike.
"""

from typing import Any, Literal

import keras
import numpy as np
from keras import layers, ops

from keras_sharedbasis.config.metadata import Pixels
from keras_sharedbasis.graph.steps import Graph, Step, Value

Activation = Literal["logits", "softmax", "log_softmax", "sigmoid", "integers"]

_FREE_SIDE = 32  # stands in for a size that the model leaves open
_ROWS = 16
_LARGEST_SCALED_PIXEL = 12
_STATISTICS = (layers.Normalization, layers.BatchNormalization)


def pixel_range(graph: Graph) -> Pixels | None:
    """The range that the model's own preprocessing is made for, if it has any."""
    source = graph.inputs[0]
    if source.dtype == "uint8":
        return "0..255"
    readers = (
        s for s in graph.steps if _is_learned(s) and not isinstance(s.operation, _STATISTICS)
    )
    prepared = next((v for step in readers for v in step.inputs if len(v.shape) > 1), None)
    if prepared is None or prepared is source:
        return None

    def extremes(white: float) -> tuple[float, float]:
        shape = _batch_shape(source, 2)
        ramp = np.linspace(0, white, np.prod(shape)).reshape(shape)
        result = _evaluate(prepared, {source: ops.cast(ramp.astype("float32"), source.dtype)})
        return result.min(), result.max()

    try:
        low, high = extremes(255)
        is_scaled = max(-low, high) < _LARGEST_SCALED_PIXEL and high - low > 0.2
        if is_scaled or (-160 < low < -60 and 60 < high < 160):  # or only centred, as by Caffe
            return "0..255"
        low, high = extremes(1)
    except Exception:  # a user's layer may refuse made-up values in any way
        return None
    is_centred = all(0.4 < reach < _LARGEST_SCALED_PIXEL for reach in (-low, high))
    return "0..1" if is_centred else None


def last_activation(output: Value) -> Activation:
    """What the layers after the last weights make of values that are large and of either sign."""
    if "float" not in output.dtype:
        return "integers"
    try:
        values = _evaluate(output, _stand_ins(output))
    except Exception:  # a user's layer may refuse made-up values in any way
        return "logits"
    if values.ndim < 2:
        values = values[:, None]
    tolerance = 1e-3 if output.dtype in ("float32", "float64") else 3e-2

    def sum_to_one(fractions: np.ndarray) -> bool:
        axes = [axis for axis in (-1, 1) if fractions.shape[axis] > 1]
        return any(np.allclose(fractions.sum(axis), 1, atol=tolerance) for axis in axes)

    if values.min() >= 0 and 0 < values.max() <= 1 + tolerance:
        return "softmax" if sum_to_one(values) else "sigmoid"
    return "log_softmax" if values.max() <= tolerance and sum_to_one(np.exp(values)) else "logits"


def _is_learned(step: Step) -> bool:
    return bool(getattr(step.operation, "weights", None))


def _batch_shape(value: Value, rows: int) -> tuple[int, ...]:
    return (value.shape[0] or rows, *(size or _FREE_SIDE for size in value.shape[1:]))


def _stand_ins(output: Value) -> dict[Value, Any]:
    """Random tensors in place of what the last layers with weights compute or are given."""
    rng = np.random.default_rng(0)

    def noise(value: Value, scale: float) -> Any:
        shape = _batch_shape(value, _ROWS if len(value.shape) < 3 else 2)
        rows = _ROWS if value.shape[0] is None and np.prod(shape) < 1e5 else shape[0]
        return ops.cast(scale * rng.standard_normal((rows, *shape[1:]), "float32"), value.dtype)

    known: dict[Value, Any] = {}
    waiting, seen = [output], set()
    while waiting:
        if (value := waiting.pop()) in seen:
            continue
        seen.add(value)
        step = value.producer
        if step is None:
            known[value] = noise(value, 100)
        elif not _is_learned(step):
            waiting += step.inputs
        elif _ends_in_its_activation(step.operation):  # its weights may be zero, or tiny
            known[value] = step.operation.activation(noise(value, 10))
        else:
            known.update({given: noise(given, 100) for given in step.inputs})
    return known


def _ends_in_its_activation(layer: keras.Layer) -> bool:
    return type(layer).call in (layers.Dense.call, layers.Conv2D.call)


def _evaluate(target: Value, known: dict[Value, Any]) -> np.ndarray:
    """Run only the steps between the known tensors and `target`, as at inference."""

    def tensor(leaf: Any) -> Any:
        if not isinstance(leaf, Value):
            return leaf
        if leaf not in known:
            step = leaf.producer
            assert step is not None
            args, kwargs = keras.tree.map_structure(tensor, step.arguments)
            if isinstance(step.operation, keras.Layer):
                kwargs = {**kwargs, "training": False}
            results = keras.tree.flatten(step.operation(*args, **kwargs))
            known.update(zip(step.outputs, results, strict=True))
        return known[leaf]

    return ops.convert_to_numpy(ops.cast(tensor(target), "float32"))
