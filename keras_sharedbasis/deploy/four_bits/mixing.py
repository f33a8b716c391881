"""Spreading out the few large weights of a dense layer, which four bits would clip.

A classifier's head has a few such weights for each class. Its inputs are multiplied in blocks by
a Hadamard matrix, and its kernel by the inverse, as in QuaRot (Ashkboos et al., 2024).
"""

import collections
import math
from typing import Any

import keras
import numpy as np
from scipy import linalg, stats

from keras_sharedbasis.adapters.layer_types.dense import DenseAdapter
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.layers.fused_conv import FusedConv

_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 64
_FEWEST_WEIGHTS = 100_000  # beside which the matrix's few thousand bytes are little
_HEAVY_TAILS = 2.0  # in excess kurtosis


def with_mixed_inputs(lowered: keras.Model) -> keras.Model:
    """A model of the same function. It is `lowered` itself, if no layer would gain."""
    graph = Graph(lowered)
    uses = collections.Counter(step.operation for step in graph.steps)
    chosen = {step for step in graph.steps if uses[step.operation] == 1 and _would_gain(step)}
    if not chosen:
        return lowered
    copy = Copier(graph)

    def replay(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        if step not in chosen:
            return copy(step, args, kwargs)
        x, kernel = keras.tree.flatten((args, kwargs))[0], step.operation.kernel.numpy()
        matrix = _hadamard(math.gcd(len(kernel), _LARGEST_BLOCK))
        y = copy(step, (_mixed(x, matrix, copy.unique_name(f"{step.operation.name}_mix")),), {})
        blocks = kernel.reshape(-1, len(matrix), kernel.shape[1])
        copy.clone(step.operation).kernel.assign((matrix.T @ blocks).reshape(kernel.shape))
        return y

    mixed = graph.rebuild(replay, lowered.name, float32=True)
    mixed.trainable = False
    return mixed


def _would_gain(step: Step) -> bool:
    adapter = adapter_for(step.operation)
    if not isinstance(adapter, DenseAdapter) or adapter.why_not_factorizable():
        return False
    kernel = step.operation.kernel.numpy()
    is_large = kernel.size >= _FEWEST_WEIGHTS and len(kernel) % _SMALLEST_BLOCK == 0
    if not (is_large and len(step.inputs[0].shape) == 2):
        return False
    varying = kernel[:, np.ptp(kernel, 0) > 0]
    return bool(varying.size and stats.kurtosis(varying).mean() > _HEAVY_TAILS)


def _hadamard(size: int) -> np.ndarray:
    """Orthogonal, and exact in few bits. Its random signs keep a common offset from piling up."""
    signs = np.random.default_rng(0).choice([-1, 1], (size, 1))
    return (signs * linalg.hadamard(size) / math.sqrt(size)).astype("float32")


def _mixed(x: keras.KerasTensor, matrix: np.ndarray, name: str) -> keras.KerasTensor:
    features, size = x.shape[1], len(matrix)
    x = keras.layers.Reshape((features // size, 1, size), name=f"{name}_in", dtype="float32")(x)
    conv = FusedConv((1, 1, size, size), use_bias=False, name=name, dtype="float32")
    x = keras.layers.Reshape((features,), name=f"{name}_out", dtype="float32")(conv(x))
    conv.kernel.assign(matrix[None, None])
    return x
