"""Giving each factorised layer's outputs their old mean and variance, in running order.

A fit of low rank narrows each output, so that layer after layer, less would pass the ReLUs.
Least squares on the new model's own inputs narrows them further: it costs ResNet-50 accuracy.
"""

import collections
import dataclasses
import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.applying import FactorizedModel
from keras_sharedbasis.factorization.initialization import FactorWeights, assign_weights
from keras_sharedbasis.factorization.patches import ROWS, patches_at, rows_at, sample_positions
from keras_sharedbasis.graph.steps import Graph, Replay, Step, takes_training
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.utils.console import progress_bar

_MEMORY = 2.5 * 2**30  # for both models' feature maps, of all the images at once
_MAX_GAIN = 2.0  # an output that has lost more than this is mostly noise


@dataclasses.dataclass
class _Activations:
    """One tensor of the graph, batch by batch, in the old model and in the new."""

    old: list[Tensor]
    new: list[Tensor]


class _OutputMoments:
    """The mean and the variance of each of a layer's outputs, in the old model and in the new."""

    def __init__(self, weights: FactorWeights, per_image: int) -> None:
        self._weights, self._per_image, self._rng = weights, per_image, np.random.default_rng(0)
        outputs = weights.factors.target.filters
        self._filters = ops.convert_to_tensor(weights.filters, "float32")
        self._coefficients = ops.convert_to_tensor(
            weights.coefficients.reshape(-1, outputs), "float32"
        )
        self._sums, self._rows = np.zeros((2, 2, outputs)), 0

    def add(self, x: Tensor, expected: Tensor) -> None:
        unfolding, target = self._weights.factors.unfolding, self._weights.factors.target
        x, expected = target.kernel_inputs(ops.cast(x, "float32")), target.kernel_outputs(expected)
        positions = sample_positions(expected, self._per_image, self._rng)
        responses = kernels().convolve(x, self._filters, unfolding.filter_geometry)
        window, geometry = unfolding.coefficient_window, unfolding.coefficient_geometry
        patches = patches_at(responses, window, geometry, positions)
        found = ops.reshape(patches, (len(positions), -1)) @ self._coefficients
        rows = ops.convert_to_numpy(ops.stack([rows_at(expected, positions), found]))
        rows = rows.astype("float64")
        self._sums += [rows.sum(1), np.square(rows).sum(1)]
        self._rows += len(positions)

    def restore(self) -> None:
        """Change the weights in place. Without a bias or a BN, variance is measured from zero."""
        if not np.isfinite(self._sums).all():  # a deep network overflows until its BNs are trained
            return
        weights, (means, squares) = self._weights, self._sums / self._rows
        means = means * weights.factors.target.may_shift
        old, new = (squares - np.square(means)).clip(0)
        gains = np.sqrt(old / (new + 1e-60)).clip(1, _MAX_GAIN)
        weights.coefficients = weights.coefficients * gains
        weights.shift = means[0] - gains * means[1]


def rescale(
    graph: Graph, factorized: FactorizedModel, fitted: list[FactorWeights], images: Calibration
) -> None:
    """Run the old model and the new side by side, a step at a time, mending the new on the way.

    The layers of one block are measured together, so each is given the old model's inputs. Given
    the new one's, they would all make good the same error.
    """
    fitted_in = collections.defaultdict(list)
    for weights in fitted:
        if len(steps := {call.step for call in weights.factors.target.calls}) == 1:
            fitted_in[steps.pop()].append(weights)
    images = images.subset(slice(max(int(_MEMORY // _bytes_per_image(graph, images[:2])), 2)))
    batches = [ops.cast(batch, graph.inputs[0].dtype) for batch in images.even_batches()]
    per_image = math.ceil(ROWS / len(images))

    def advance(step: Step, args: Any, kwargs: dict[str, Any]) -> list[_Activations]:
        def arguments(side: str, batch: int) -> Any:
            return keras.tree.map_structure(
                lambda a: getattr(a, side)[batch] if isinstance(a, _Activations) else a,
                (args, kwargs),
            )

        def visit(layer: keras.Layer, x: Tensor, y: Tensor) -> None:
            if layer is step.operation:
                x = keras.tree.flatten(arguments("new", len(old)))[0]
            moments[layer].add(x, y)

        here = fitted_in[step]
        moments = {w.factors.target.layer: _OutputMoments(w, per_image) for w in here}
        old: list[list[Tensor]] = []
        with watching(moments, visit, before_activation=True):
            for batch in range(len(batches)):
                old.append(_infer(step, None, *arguments("old", batch)))
        for weights, of_layer in zip(here, moments.values(), strict=True):
            of_layer.restore()
            assign_weights(factorized, weights)
        new = [
            _infer(step, factorized.run_step, *arguments("new", batch))
            for batch in range(len(batches))
        ]
        bar.update()
        return [
            _Activations([y[index] for y in old], [y[index] for y in new])
            for index in range(len(step.outputs))
        ]

    with progress_bar(total=len(graph.steps), desc="Rescaling", unit="layer") as bar:
        graph.run(_Activations(batches, batches), advance)


def _infer(step: Step, replay: Replay | None, args: Any, kwargs: Any) -> list[Tensor]:
    """A step on its own must be told that it is not training: augmentation assumes that it is."""
    if takes_training(step.operation):
        kwargs = {"training": False, **kwargs}
    outputs = step.operation(*args, **kwargs) if replay is None else replay(step, args, kwargs)
    return keras.tree.flatten(outputs)


def _bytes_per_image(graph: Graph, images: np.ndarray) -> float:
    """The most that the two models hold at one time."""
    held: dict[Any, int] = {}
    unread = {value: len(graph.consumers(value)) for step in graph.steps for value in step.outputs}
    peak = images[0].size

    def note(step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        nonlocal peak
        outputs = _infer(step, None, args, kwargs)
        held.update({v: math.prod(y.shape) for v, y in zip(step.outputs, outputs, strict=True)})
        peak = max(peak, sum(held.values()) / len(images))
        for value in filter(unread.__contains__, step.inputs):
            unread[value] -= 1
            if not unread[value]:
                del held[value]
        return outputs

    graph.run(ops.cast(images, graph.inputs[0].dtype), note)
    return 4 * (2 * peak + images[0].size)
