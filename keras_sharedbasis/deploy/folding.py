"""Folding BN into the layers inside a user's blocks, where there is no graph to read."""

import collections
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.adapters.layer_types.shared import CoefficientConvAdapter
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.graph.blocks import Edit, patch, safe_edits
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.kernels.geometry import Shape, Tensor
from keras_sharedbasis.layers.batch_norm import stored_scale_and_shift
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv

# The size that is tried for each axis that a model leaves open.
_IMAGE_SIZE, _VOLUME_SIZE = 224, 32


class _BasisKeptApart(CoefficientConv):
    """Joins responses, not kernels: a converter would store each joined kernel whole."""

    def responses(self, x: Tensor, filters: list[Tensor], training: bool | None) -> Tensor:
        respond = super().responses
        parts = [respond(x, [kernel], training) for kernel in filters]
        return ops.concatenate(parts, -1) if len(parts) > 1 else parts[0]


def fold_inside_blocks(graph: Graph, keep_bases: bool) -> Graph:
    """The graph, or a float32 copy whose blocks have no BN straight after a linear layer.

    With `keep_bases`, the blocks compute so that a converter stores each basis once.
    """
    if not any(_may_fold(step.operation) for step in graph.steps):
        return graph
    twin = Graph(graph.rebuild(Copier(graph), graph.name, float32=True))
    uses = collections.Counter(step.operation for step in twin.steps)
    edits: dict[Step, Edit] = {}

    def find_edits(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        block = step.operation
        if _may_fold(block) and uses[block] == 1:
            found = _edits_for(block, args, kwargs, keep_bases)
            safe = safe_edits(block, found, args, kwargs)
            edits[step] = [pair for index in safe for pair in found[index]]
        return block(*args, **kwargs)

    def apply_edits(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        block = patch(step.operation, edits[step]) if edits.get(step) else step.operation
        return block(*args, **kwargs)

    try:
        twin.run([_noise(value.shape, value.dtype, twin) for value in twin.inputs], find_edits)
    except Exception:  # the user's code may refuse made-up inputs, and unfolded BN is right too
        return graph
    return Graph(twin.rebuild(apply_edits, graph.name))


def _noise(shape: Shape, dtype: str, graph: Graph) -> Tensor:
    """Pixels, or token ids where the model has smaller tables of embeddings."""
    open_size = _VOLUME_SIZE if shape[1:].count(None) > 2 else _IMAGE_SIZE
    sizes = [shape[0] or 2, *(size or open_size for size in shape[1:])]
    parts = [part for s in graph.steps for part in (s.operation, *inner_layers(s.operation))]
    tables = [part.input_dim for part in parts if isinstance(part, layers.Embedding)]
    limit = min([255, *tables]) if len(shape) <= 2 else 255
    return ops.cast(np.random.default_rng(0).uniform(0, limit, sizes), dtype)


def _may_fold(block: keras.Operation) -> bool:
    inside = inner_layers(block)
    has_norm = any(isinstance(layer, layers.BatchNormalization) for layer in inside)
    has_foldable = any(adapter_for(layer).is_foldable() for layer in inside)
    return (has_norm and has_foldable) or any(type(layer) is CoefficientConv for layer in inside)


def _edits_for(
    block: keras.Layer, args: Any, kwargs: dict[str, Any], keep_bases: bool
) -> list[Edit]:
    """An edit for each `CoefficientConv`, and for each layer whose very output goes to a BN."""
    watched = [
        layer
        for layer in inner_layers(block)
        if adapter_for(layer).is_foldable() or isinstance(layer, layers.BatchNormalization)
    ]
    visits: list[tuple[keras.Layer, Tensor, Tensor]] = []
    with watching(watched, lambda *visit: visits.append(visit)):
        block(*args, **kwargs)
    uses = collections.Counter(layer for layer, _, _ in visits)
    visits = [visit for visit in visits if uses[visit[0]] == 1]
    norm_of = {id(x): a for a, x, _ in visits if adapter_for(a).is_channel_norm(len(x.shape))}
    edits = []
    for layer, x, y in visits:
        if not (adapter := adapter_for(layer)).is_foldable():
            continue
        norm = norm_of.get(id(y)) if layer.activation is keras.activations.linear else None
        if isinstance(adapter, CoefficientConvAdapter):
            edits.append(_coefficient_conv_edit(adapter, norm, tuple(x.shape), keep_bases))
        elif norm is not None:
            edits.append([(layer, adapter.folded(norm, tuple(x.shape))), _removed(norm)])
    return edits


def _coefficient_conv_edit(
    adapter: CoefficientConvAdapter, norm: Any, shape: Shape, keep_bases: bool
) -> Edit:
    layer = adapter.layer
    layer_type = _BasisKeptApart if keep_bases else CoefficientConv
    if norm is not None and layer.coefficients is not None:
        return [(layer, adapter.folded(norm, shape, layer_type)), _removed(norm)]
    edit = [(layer, adapter.folded(None, shape, layer_type))]
    if norm is not None and keep_bases:
        # A converter would fold the BN into a copy of the basis, but leaves a convolution alone.
        scale, shift = stored_scale_and_shift(norm)
        affine = Convolution.identity(len(scale), len(shape) - 2).followed_by(scale, shift)
        edit.append((norm, affine.as_layer(name=norm.name, passes_mask=True)))
    return edit


def _removed(norm: keras.Layer) -> tuple[keras.Layer, keras.Layer]:
    return norm, layers.Identity(name=norm.name, dtype="float32")
