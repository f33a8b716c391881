"""Folding BN into the convolutions inside a user's blocks, where there is no graph to read."""

import collections
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_sharedbasis.graph.blocks import patch, safe_edits
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.layers.batch_norm import BatchNorm, stored_scale_and_shift
from keras_sharedbasis.layers.plain_conv import is_plain_conv

_NORMS = (BatchNorm, layers.BatchNormalization)
_ANY_SIZE = 224
Edit = list[tuple[keras.Layer, keras.Layer]]


def is_channel_norm(layer: Any, dimensions: int) -> bool:
    """Whether a layer is a plain BN of the last axis."""
    return type(layer) in _NORMS and layer.axis in (-1, dimensions - 1)


def fold_inside_blocks(graph: Graph) -> Graph:
    """The graph, or a float32 copy whose blocks have no BN straight after a convolution."""
    if not any(_may_fold(step.operation) for step in graph.steps):
        return graph
    twin = Graph(graph.rebuild(Copier(graph), graph.name, float32=True))
    uses = collections.Counter(step.operation for step in twin.steps)
    edits: dict[Step, Edit] = {}

    def find_edits(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        block = step.operation
        if _may_fold(block) and uses[block] == 1:
            found = [_fold(*pair) for pair in _pairs(block, args, kwargs)]
            edits[step] = [
                pair for n in safe_edits(block, found, args, kwargs) for pair in found[n]
            ]
        return block(*args, **kwargs)

    def apply_edits(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        block = patch(step.operation, edits[step]) if edits.get(step) else step.operation
        return block(*args, **kwargs)

    try:
        twin.run([_noise(value.shape, value.dtype) for value in twin.inputs], find_edits)
    except Exception:  # the user's code may refuse made-up inputs, and unfolded BN is right too
        return graph
    return Graph(twin.rebuild(apply_edits, graph.name))


def _noise(shape: tuple[int | None, ...], dtype: str) -> Any:
    sizes = [shape[0] or 2, *(size or _ANY_SIZE for size in shape[1:])]
    return keras.ops.cast(np.random.default_rng(0).uniform(0, 255, sizes), dtype)


def _is_foldable(layer: Any) -> bool:
    is_separable = type(layer) is layers.SeparableConv2D and layer.data_format == "channels_last"
    is_conv = is_separable or is_plain_conv(layer, depthwise=True)
    return is_conv and layer.activation is keras.activations.linear and not layer.lora_enabled


def _may_fold(block: Any) -> bool:
    inside = inner_layers(block)
    return any(map(_is_foldable, inside)) and any(type(layer) in _NORMS for layer in inside)


def _pairs(block: keras.Layer, args: Any, kwargs: dict[str, Any]) -> list[tuple[Any, Any, Any]]:
    """Each convolution whose very output goes to a BN, that BN, and the convolution's input."""
    visits: list[tuple[Any, Any, Any]] = []
    watched = [a for a in inner_layers(block) if _is_foldable(a) or is_channel_norm(a, 4)]
    with watching(watched, lambda *visit: visits.append(visit)):
        block(*args, **kwargs)
    uses = collections.Counter(layer for layer, _, _ in visits)
    visits = [visit for visit in visits if uses[visit[0]] == 1]
    norm_of = {id(x): layer for layer, x, _ in visits if type(layer) in _NORMS}
    return [(a, norm_of[id(y)], x) for a, x, y in visits if _is_foldable(a) and id(y) in norm_of]


def _fold(conv: Any, norm: Any, x: Any) -> Edit:
    """A convolution of the same class, since the block's code may read its attributes."""
    scale, shift = stored_scale_and_shift(norm)
    kernels = conv.get_weights()
    bias = kernels.pop() if conv.use_bias else 0.0
    is_depthwise = isinstance(conv, layers.DepthwiseConv2D)
    kernels[-1] = kernels[-1] * scale.reshape(kernels[-1].shape[2:] if is_depthwise else -1)
    for_training = ("_initializer", "_regularizer", "_constraint")
    config = {k: v for k, v in conv.get_config().items() if not k.endswith(for_training)}
    folded = type(conv)(**{**config, "use_bias": True, "activation": None, "dtype": "float32"})
    folded.build(tuple(x.shape))
    folded.set_weights([*kernels, bias * scale + shift])
    return [(conv, folded), (norm, layers.Identity(name=norm.name, dtype="float32"))]
