"""Copying the user's model, and finding the layers in it that can be factorised."""

import collections
import fnmatch
from collections.abc import Iterable, Sequence
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.adapters.base import FactorizableAdapter
from keras_sharedbasis.adapters.private_api import own_weights
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.graph.blocks import safe_edits
from keras_sharedbasis.graph.chain import Chain
from keras_sharedbasis.graph.private_api import freeze_alone, inner_layers
from keras_sharedbasis.graph.profiling import Call, count_all_parameters, list_calls
from keras_sharedbasis.graph.steps import (
    Copier,
    Graph,
    Step,
    as_functional,
    call_on_inputs,
    float32_copy,
)
from keras_sharedbasis.utils.errors import UserError, did_you_mean


class LayerAnalysis:
    """Two flat copies of a model, its targets, and why each other layer is none.

    Args:
        model: The user's own, which is not changed.
        sample: A small batch for each of its inputs. The values do not matter.
        keep_frozen: Whether frozen layers stay frozen in the copies.
        skip: The names of layers to leave as they are, and frozen if they are.

    Attributes:
        copy: What a result is made from. It keeps the model's precision.
        teacher: The same in float32. The targets are its layers.
        in_copy: The layer of `copy` for each of `teacher`.
        left_out: The reason, for each layer of `teacher` that has parameters and is no target.
        unfrozen: The names of the layers that were frozen and are not in the copies.
    """

    def __init__(
        self,
        model: keras.Model,
        sample: Sequence[np.ndarray],
        keep_frozen: bool = False,
        skip: Iterable[str] = (),
    ) -> None:
        functional = as_functional(model, whole=True)
        graph = Graph(functional)
        copier = Copier(graph, float32=False)
        self.copy = self.teacher = graph.rebuild(copier, model.name)
        skipped = {copier.clone(layer) for layer in _layers_named(functional, skip)}
        self.unfrozen = [] if keep_frozen else _unfreeze(self.copy, skipped)
        if any(layer.compute_dtype != "float32" for layer in inner_layers(self.copy)):
            self.teacher = float32_copy(self.copy)
        self.in_copy = dict(zip(inner_layers(self.teacher), inner_layers(self.copy), strict=True))
        self._skipped = {layer for layer, same in self.in_copy.items() if same in skipped}
        self.graph = Graph(self.teacher)
        self.calls = list_calls(self.graph, [batch.shape[1:] for batch in sample])
        self.parameters = count_all_parameters(self.teacher)
        self.macs = sum(call.macs for call in self.calls)
        self.left_out: dict[keras.Layer, str] = {}
        self.targets = self._find_targets(self.calls)
        self.leave_out(self._read_by_their_blocks(sample), "its block uses more than its output")
        self._check_copy(model, sample)

    def leave_out(self, targets: list[Target], reason: str) -> None:
        self.left_out |= {target.layer: reason for target in targets}
        self.targets = [target for target in self.targets if target not in targets]

    def _find_targets(self, calls: list[Call]) -> list[Target]:
        calls_of = collections.defaultdict(list)
        for call in calls:
            calls_of[call.layer].append(call)
        holders = collections.Counter(id(v) for a in self.teacher.layers for v in a.weights)
        owners = collections.Counter(id(v) for a in self.in_copy for v in own_weights(a))
        targets = []
        for layer in dict.fromkeys([*calls_of, *self.in_copy]):
            adapter = adapter_for(layer)
            if not adapter.parameters():
                continue
            if layer in self._skipped:
                self.left_out[layer] = "skipped"
            elif reason := adapter.why_not_factorizable():
                self.left_out[layer] = reason
            elif not calls_of[layer]:
                self.left_out[layer] = "not called at inference"
            elif any(holders[id(v)] > 1 or owners[id(v)] > 1 for v in layer.weights):
                self.left_out[layer] = "its weights are tied to another layer's"
            else:
                assert isinstance(adapter, FactorizableAdapter)
                targets.append(Target(adapter, calls_of[layer]))
                targets[-1].norm = self._norm_after(targets[-1])
        return targets

    def _norm_after(self, target: Target) -> keras.Layer | None:
        is_linear = target.layer.activation is keras.activations.linear
        if target.is_in_block or len(target.calls) > 1 or not is_linear:
            return None
        (output,) = target.calls[0].step.outputs
        following = self.graph.only_consumer(output)
        if following is None:
            return None
        norm = following.operation
        is_reused = sum(step.operation is norm for step in self.graph.steps) > 1
        if is_reused or norm in self._skipped:
            return None
        return norm if adapter_for(norm).is_channel_norm(len(output.shape)) else None

    def _read_by_their_blocks(self, sample: Sequence[np.ndarray]) -> list[Target]:
        """The targets whose blocks notice when they are hidden in a `Chain`."""
        noticed: list[Target] = []

        def try_hiding(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
            inside = [t for t in self.targets if t.is_in_block and t.calls[0].step is step]
            if inside:
                edits = [[(target.layer, Chain([target.layer]))] for target in inside]
                safe = safe_edits(step.operation, edits, args, kwargs)
                noticed.extend(target for index, target in enumerate(inside) if index not in safe)
            return step.operation(*args, **kwargs)

        if any(target.is_in_block for target in self.targets):
            self.graph.run([keras.ops.convert_to_tensor(batch) for batch in sample], try_hiding)
        return noticed

    def _check_copy(self, original: keras.Model, sample: Sequence[np.ndarray]) -> None:
        """A layer may depend on something that no copy can have, such as its own identity."""

        def outputs(model: keras.Model) -> np.ndarray:
            results = keras.tree.flatten(call_on_inputs(model, sample, training=False))
            arrays = [keras.ops.convert_to_numpy(y).astype("float64").ravel() for y in results]
            return np.concatenate(arrays)

        def agree(a: np.ndarray, b: np.ndarray) -> bool:
            return np.allclose(a, b, 1e-3, 1e-3 * np.abs(np.nan_to_num(b)).max(), equal_nan=True)

        expected = outputs(original)
        # Nothing can be told of a model that is random even at inference.
        if not agree(outputs(self.copy), expected) and agree(outputs(original), expected):
            raise UserError(
                f'A copy of model "{original.name}" gives other outputs than the model. '
                "Keep each layer's state in its own attributes, and the model's code in layers."
            )


def check_is_model(model: object) -> None:
    if not isinstance(model, keras.Model):
        raise UserError(f"Expected a Keras model, but received {type(model).__name__}.")


def _layers_named(model: keras.Model, names: Iterable[str]) -> list[keras.Layer]:
    """The layers that these names stand for, at any depth, and the layers inside them.

    A name that no layer has may be a pattern with `*`, or the part of names before an underscore.
    """
    everything, found = inner_layers(model), []
    for name in map(str, [names] if isinstance(names, str) else names):
        named = [layer for layer in everything if layer.name == name] or [
            layer
            for layer in everything
            if fnmatch.fnmatchcase(layer.name, name) or layer.name.startswith(f"{name}_")
        ]
        if not named:
            known = {layer.name for layer in everything}
            hint = did_you_mean(name, known) or " Give the name of one of its layers."
            raise UserError(f'Model "{model.name}" has no layer "{name}" to skip.{hint}')
        found += [inner for layer in named for inner in (layer, *inner_layers(layer))]
    return found


def _unfreeze(model: keras.Model, skipped: set[keras.Layer]) -> list[str]:
    """Make every layer trainable, except those to leave alone. Returns the names that changed."""
    changed = []
    for layer in inner_layers(model):
        if layer not in skipped:
            before = sum(variable.trainable for variable in own_weights(layer))
            freeze_alone(layer, False)
            if sum(variable.trainable for variable in own_weights(layer)) > before:
                changed.append(layer.name)
    return changed
