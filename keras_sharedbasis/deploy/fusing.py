"""Rewriting a trained model for inference."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import keras
import numpy as np
from keras import activations, layers

from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.adapters.layer_types.shared import CoefficientConvAdapter
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.deploy import cpu_costs
from keras_sharedbasis.deploy.folding import fold_inside_blocks
from keras_sharedbasis.deploy.fused_model import FusedModel
from keras_sharedbasis.graph.steps import Copier, Graph, Step, basis_of
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.batch_norm import stored_scale_and_shift
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.fused_conv import FusedConv
from keras_sharedbasis.layers.parts import IdleBasis
from keras_sharedbasis.utils.startup import require_tensorflow

Goal = Literal["size", "latency"]
Activation = Callable[[Tensor], Tensor]


def fuse(model: keras.Model) -> keras.Model:
    """A new, inference-only model with the same outputs, which runs faster.

    Every BN is folded into the convolution or `Dense` before it. Each `CoefficientConv` becomes the
    cheaper of two small convolutions and their product. A custom block keeps its own code, with the
    BNs that follow its layers folded in.

    Args:
        model: Any built model. It is not changed.

    Returns:
        A model that computes in float32. Do not train it or change its weights: fuse again.

    Raises:
        UserError: If the backend is not TensorFlow, or a subclassed model is not built.

    Example:

    >>> model = create_model("cifar_resnet20_s8u1")
    >>> len(fuse(model).layers) < len(model.layers)
    True
    """
    require_tensorflow("fuse")
    lowered = lower(model, "latency", as_constants=True)
    fused = FusedModel(lowered.input, lowered.output, name=lowered.name, trainable=False)
    fused.dtype_policy, fused.output_names = "float32", lowered.output_names
    return fused


def lower(
    model: keras.Model, goal: Goal, as_constants: bool = False, may_split: bool = False
) -> keras.Model:
    """The fused model. For `"size"`, no BN is folded into a basis, so that one copy serves all.

    `may_split` allows `cpu_costs.split`, which pays only in LiteRT's float32 kernels.
    """
    graph = fold_inside_blocks(Graph(model), keep_bases=goal == "size")
    lowering = _Lowering(graph, goal, as_constants, may_split)
    fused = graph.rebuild(lowering, f"{model.name}_fused", float32=True)
    fused.trainable = False
    return fused


def _is_channel_norm(step: Step) -> bool:
    ndim = len(step.outputs[0].shape)
    return adapter_for(step.operation).is_channel_norm(ndim) and not _always_trains(step)


def _always_trains(step: Step) -> bool:
    """As in `Dropout(0.5)(x, training=True)`."""
    return bool(step.arguments[1].get("training"))


def _activation_of(layer: keras.Operation) -> Activation | None:
    """The function of a layer that is nothing but an activation."""
    if type(layer) is layers.ReLU and not (layer.negative_slope or layer.threshold):
        return {None: activations.relu, 6: activations.relu6}.get(layer.max_value)
    return layer.activation if type(layer) is layers.Activation else None


class _Lowering:
    """Replays a graph, taking each convolution together with the BN and activation after it."""

    def __init__(self, graph: Graph, goal: Goal, as_constants: bool, may_split: bool) -> None:
        self._graph, self._goal = graph, goal
        self._as_constants, self._may_split = as_constants, may_split
        self._copy = Copier(graph)
        self._absorbed: set[Step] = set()
        self._basis_convs: dict[tuple[Any, ...], FusedConv] = {}

    def __call__(self, step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        layer, adapter = step.operation, adapter_for(step.operation)
        x = keras.tree.flatten((args, kwargs))[0]
        is_idle = type(layer) in (layers.Dropout, IdleBasis) and not _always_trains(step)
        if is_idle or step in self._absorbed:
            return x
        if type(layer) is CoefficientConv:
            if not layer.shared_rank or basis_of(step):
                return self._coefficient_conv(step, x)
        elif adapter.is_foldable() and adapter.becomes_fused_conv:
            *before, last = adapter.convolutions()
            for part in before:
                x = self._layer(layer, part, f"{layer.name}_depthwise")(x)
            return self._with_tail(step, last, x)
        elif adapter.is_foldable() and (norm := self._absorb_norm(step)):
            folded = adapter.folded(norm.operation, x.shape)
            folded.name = self._copy.unique_name(layer.name)
            return folded(x)
        elif _is_channel_norm(step):
            return self._lone_norm(step, x)
        return self._copy(step, args, kwargs)

    def _absorb_norm(self, step: Step) -> Step | None:
        """The BN that can be folded into this step's layer, if there is one."""
        following = self._graph.only_consumer(step.outputs[0])
        is_linear = step.operation.activation is activations.linear
        if following is None or not (is_linear and _is_channel_norm(following)):
            return None
        self._absorbed.add(following)
        return following

    def _absorb_activation(self, step: Step) -> Activation | None:
        following = self._graph.only_consumer(step.outputs[0])
        if following is None or (activation := _activation_of(following.operation)) is None:
            return None
        self._absorbed.add(following)
        return activation

    def _absorb_tail(self, step: Step, last: Convolution) -> tuple[Convolution, Activation | None]:
        """A layer's last convolution with the following BN folded in, and the activation next."""
        if step.operation.activation is not activations.linear:
            return last.with_bias(), step.operation.activation
        if norm := self._absorb_norm(step):
            last = last.followed_by(*stored_scale_and_shift(norm.operation))
        return last.with_bias(), self._absorb_activation(norm or step)

    def _with_tail(self, step: Step, last: Convolution, x: Tensor) -> Tensor:
        last, activation = self._absorb_tail(step, last)
        return self._layer(step.operation, last, activation=activation)(x)

    def _lone_norm(self, step: Step, x: Tensor) -> Tensor:
        layer = step.operation
        scale, shift = stored_scale_and_shift(layer)
        if len(x.shape) == 4:
            affine = Convolution.identity(len(scale), 2).followed_by(scale, shift)
            return self._layer(layer, affine, activation=self._absorb_activation(step))(x)
        name = self._copy.unique_name(layer.name)
        return layers.Rescaling(scale.tolist(), shift.tolist(), name=name, dtype="float32")(x)

    def _coefficient_conv(self, step: Step, x: Tensor) -> Tensor:
        layer = step.operation
        adapter = CoefficientConvAdapter(layer)
        filters = adapter.filters(basis_of(step))
        keeps_basis = self._goal == "size" and layer.shared_rank
        if layer.coefficients is None and not keeps_basis:
            return self._with_tail(step, dataclasses.replace(filters, bias=adapter.bias()), x)
        mix, activation = self._absorb_tail(step, adapter.after_filters())
        if keeps_basis:
            x = self._responses(step, filters, x)
            if mix.depthwise and np.all(mix.kernel == 1) and not (np.any(mix.bias) or activation):
                return x
        elif (cheapest := self._cheapest_cost(filters, layer.filters, x)) is cpu_costs.cost_split:
            x = self._split_responses(layer, filters, x)
        elif cheapest is cpu_costs.cost_factorized:
            x = self._layer(layer, filters.with_bias(), f"{layer.name}_basis")(x)
        else:
            product = filters.kernel @ mix.kernel.reshape(mix.kernel.shape[-2:])
            mix = Convolution(product, filters.geometry, mix.bias)
        return self._layer(layer, mix, activation=activation)(x)

    def _cheapest_cost(self, filters: Convolution, outputs: int, x: Tensor) -> Callable[..., float]:
        is_grouped = filters.kernel.shape[-2] != x.shape[-1]
        if self._goal == "size" or is_grouped:
            return cpu_costs.cost_factorized
        costs = [cpu_costs.cost_multiplied, cpu_costs.cost_factorized]
        if self._may_split:
            costs.append(cpu_costs.cost_split)
        return min(costs, key=lambda cost: cost(filters, outputs))

    def _responses(self, step: Step, filters: Convolution, x: Tensor) -> Tensor:
        """Join responses, not kernels: a converter would store each joined kernel whole."""
        layer, basis = step.operation, basis_of(step)
        unique, shared = (
            Convolution(kernel, filters.geometry)
            for kernel in np.split(filters.kernel, [layer.unique_rank], -1)
        )
        key = (id(basis), layer.basis_range, filters.geometry)
        if key not in self._basis_convs:
            self._basis_convs[key] = self._layer(layer, shared, basis.name)
        responses = self._basis_convs[key](x)
        if layer.unique is None:
            return responses
        return self._join(layer, self._layer(layer, unique, f"{layer.name}_unique")(x), responses)

    def _split_responses(self, layer: CoefficientConv, filters: Convolution, x: Tensor) -> Tensor:
        whole, taps, sums = cpu_costs.split(filters)
        left = self._layer(layer, taps, f"{layer.name}_taps")(x)
        left = self._layer(layer, sums, f"{layer.name}_sums")(left)
        return self._join(layer, self._layer(layer, whole, f"{layer.name}_basis")(x), left)

    def _join(self, layer: CoefficientConv, *responses: Tensor) -> Tensor:
        name = self._copy.unique_name(f"{layer.name}_concat")
        return layers.Concatenate(name=name, dtype="float32")(list(responses))

    def _layer(
        self,
        source: keras.Layer,
        convolution: Convolution,
        name: str | None = None,
        activation: Activation | None = None,
    ) -> FusedConv:
        """The layer for a convolution that is all or part of `source`."""
        return convolution.as_layer(
            name=self._copy.unique_name(name or source.name),
            activation=activation,
            as_constants=self._as_constants,
            passes_mask=source.supports_masking,
        )
