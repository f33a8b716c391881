"""Copying the user's model, and finding what in it can be converted."""

import collections
import math
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_sharedbasis.deploy.folding import is_channel_norm
from keras_sharedbasis.graph.blocks import Chain, harmless
from keras_sharedbasis.graph.private_api import freeze_alone, inner_layers, own_weights
from keras_sharedbasis.graph.profiling import Call, count_all_parameters, list_calls, parameters_of
from keras_sharedbasis.graph.steps import Copier, Graph, Step, float32_copy
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.classifier import Classifier
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.plain_conv import is_plain_conv
from keras_sharedbasis.sharing.sites import Site
from keras_sharedbasis.utils.errors import UserError, did_you_mean

# A head with less of the parameters is not worth narrowing, which would hinder later fine-tuning.
_SMALL_HEAD = 0.02
_NORMS = (layers.BatchNormalization, layers.LayerNormalization, layers.GroupNormalization)


class Survey:
    """Two flat copies of a model, its sites, and why each other layer is none.

    Attributes:
        copy: What the result is made from. It keeps the model's precision.
        teacher: The same in float32. The sites are its layers.
        left_out: The reason, for each layer of `teacher` that has parameters and is no site.
        thawed: The names of the layers that were frozen and are not in the copies.
    """

    def __init__(
        self, model: keras.Model, sample: np.ndarray, keep_frozen: bool, skip: Iterable[str]
    ) -> None:
        """`sample` is a small batch of inputs, whose values do not matter."""
        graph = Graph(model)
        copier = Copier(graph, float32=False)
        self.copy = self.teacher = graph.rebuild(copier, model.name)
        skipped = {copier.clone(layer) for layer in _named(model, skip)}
        self.thawed = [] if keep_frozen else _thaw(self.copy, skipped)
        if any(layer.compute_dtype != "float32" for layer in inner_layers(self.copy)):
            self.teacher = float32_copy(self.copy)
        self.in_copy = dict(zip(inner_layers(self.teacher), inner_layers(self.copy), strict=True))
        self._skipped = {layer for layer, same in self.in_copy.items() if same in skipped}
        self.graph = Graph(self.teacher)
        calls = list_calls(self.graph, sample.shape[1:])
        self.parameters = count_all_parameters(self.teacher)
        self.macs = sum(call.macs for call in calls)
        self.left_out: dict[keras.Layer, str] = {}
        self.sites = self._find_sites(calls)
        self._leave_out(self._read_by_their_blocks(sample), "its block uses more than its output")
        self._leave_out(self._without_gradient(sample), "no gradient reaches it")
        for group in self.groups():
            for site in group:
                site.has_partner = site.may_share and sum(s.may_share for s in group) > 1

    def groups(self) -> list[list[Site]]:
        """The sites, by kernel size and input width."""
        by_shape = collections.defaultdict(list)
        for site in self.sites:
            by_shape[site.shape[:3]].append(site)
        return list(by_shape.values())

    def _find_sites(self, calls: list[Call]) -> list[Site]:
        calls_of = collections.defaultdict(list)
        for call in calls:
            calls_of[call.layer].append(call)
        operations = [a for a in self.teacher.layers if a.weights]
        holders = collections.Counter(id(v) for a in operations for v in a.weights)
        owners = collections.Counter(id(v) for a in self.in_copy for v in own_weights(a))
        sites = []
        for layer in dict.fromkeys([*calls_of, *self.in_copy]):
            if not parameters_of(layer):
                continue
            site = Site(layer, calls_of[layer])
            if layer in self._skipped:
                self.left_out[layer] = "skipped"
            elif reason := _why_not(site):
                self.left_out[layer] = reason
            elif any(holders[id(v)] > 1 or owners[id(v)] > 1 for v in layer.weights):
                self.left_out[layer] = "its weights are tied to another layer's"
            elif layer is calls[-1].layer and site.parameters < _SMALL_HEAD * self.parameters:
                self.left_out[layer] = "a small head"
            else:
                site.norm = self._norm_after(site)
                sites.append(site)
        return sites

    def _norm_after(self, site: Site) -> Any:
        is_linear = site.layer.activation is keras.activations.linear
        if site.is_in_block or len(site.calls) > 1 or not is_linear:
            return None
        (output,) = site.calls[0].step.outputs
        following = self.graph.only_consumer(output)
        if following is None or not is_channel_norm(norm := following.operation, len(output.shape)):
            return None
        is_reused = sum(step.operation is norm for step in self.graph.steps) > 1
        return None if is_reused or norm in self._skipped else norm

    def _leave_out(self, sites: list[Site], reason: str) -> None:
        self.left_out |= {site.layer: reason for site in sites}
        self.sites = [site for site in self.sites if site not in sites]

    def _read_by_their_blocks(self, sample: np.ndarray) -> list[Site]:
        """The sites whose blocks notice when they are hidden in a `Chain`."""
        noticed: list[Site] = []

        def try_hiding(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
            inside = [s for s in self.sites if s.is_in_block and s.calls[0].step is step]
            if inside:
                edits = [[(site.layer, Chain([site.layer]))] for site in inside]
                fine = harmless(step.operation, edits, args, kwargs)
                noticed.extend(site for number, site in enumerate(inside) if number not in fine)
            return step.operation(*args, **kwargs)

        if any(site.is_in_block for site in self.sites):
            self.graph.run(tf.constant(sample), try_hiding)
        return noticed

    def _without_gradient(self, sample: np.ndarray) -> list[Site]:
        """Their effect on the outputs cannot be measured, and would pass for none."""
        visits = trace_gradients(self.teacher, self.sites, sample, lambda _, y: y)
        reached = {site for site, _, _, gradient in visits if gradient is not None}
        return [site for site in self.sites if site not in reached]


def trace_gradients(
    model: keras.Model, sites: list[Site], images: np.ndarray, score: Callable[[int, Any], Any]
) -> list[tuple[Site, Any, Any, Any]]:
    """For each call of a site: the site, its input, its linear output, and the gradient there.

    The gradient is that of the sum of `score(number of the output, output)`.
    """
    site_of, visits = {site.layer: site for site in sites}, list[Any]()

    def visit(layer: keras.Layer, x: tf.Tensor, y: tf.Tensor) -> None:
        tape.watch(y)
        visits.append((site_of[layer], x, y))

    tape = tf.GradientTape(watch_accessed_variables=False)
    with tape, watching(site_of, visit, before_activation=True):
        outputs = enumerate(keras.tree.flatten(model(images, training=False)))
        terms = [tf.reduce_sum(score(n, y)) for n, y in outputs if y.dtype.is_floating]
    gradients = tape.gradient(terms or [tf.zeros(())], [y for _, _, y in visits]) if visits else []
    return [(*visit, gradient) for visit, gradient in zip(visits, gradients, strict=True)]


def _why_not(site: Site) -> str | None:
    layer = site.layer
    if isinstance(layer, CoefficientConv | SharedBasis):
        return "already shared"
    if isinstance(layer, _NORMS):
        return "normalisation"
    if isinstance(layer, layers.DepthwiseConv2D) or getattr(layer, "groups", 1) != 1:
        return "depthwise or grouped"
    is_separable = type(layer) is layers.SeparableConv2D and layer.data_format == "channels_last"
    if not (is_plain_conv(layer) or is_separable or type(layer) in (layers.Dense, Classifier)):
        return "not a plain, channels-last Conv2D, SeparableConv2D or Dense"
    if layer.quantization_mode or getattr(layer, "lora_enabled", False):
        return "quantised, or with LoRA"
    if not site.calls:
        return "not called at inference"
    # With orthonormal filters, a limit on the coefficients' norm is one on the kernel's.
    if not isinstance(site.variable.constraint, keras.constraints.MaxNorm | None):
        return "factors cannot keep its constraint"
    return None


def _named(model: keras.Model, names: Iterable[str]) -> list[keras.Layer]:
    """The layers of these names, at any depth, and the layers inside them."""
    names = [names] if isinstance(names, str) else list(names)
    everything = inner_layers(model)
    known = {layer.name for layer in everything}
    for name in names:
        if name not in known:
            hint = did_you_mean(str(name), known) or " Give the name of one of its layers."
            raise UserError(f'Model "{model.name}" has no layer "{name}" to skip.{hint}')
    named = [layer for layer in everything if layer.name in names]
    return [inner for layer in named for inner in (layer, *inner_layers(layer))]


def _thaw(model: keras.Model, skipped: set[keras.Layer]) -> list[str]:
    """Make every layer trainable, except those to leave alone. Returns the names that changed."""
    thawed = []
    for layer in inner_layers(model):
        if layer not in skipped:
            before = sum(variable.trainable for variable in own_weights(layer))
            freeze_alone(layer, False)
            if sum(variable.trainable for variable in own_weights(layer)) > before:
                thawed.append(layer.name)
    return thawed


def parameters_in(layer: keras.Layer) -> int:
    return sum(math.prod(variable.shape) for variable in parameters_of(layer))
