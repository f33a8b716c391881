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
import tensorflow as tf

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.applying import FactorizedModel
from keras_sharedbasis.factorization.initialization import FactorWeights, assign_weights
from keras_sharedbasis.factorization.patches import ROWS, patches_at, rows_at, sample_positions
from keras_sharedbasis.factorization.teacher import TeacherEvaluator
from keras_sharedbasis.graph.steps import Graph, Replay, Step, takes_training
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.utils.console import progress_bar

_MEMORY = 2.5 * 2**30  # for both models' feature maps, of all the images at once
_MAX_GAIN = 2.0  # an output that has lost more than this is mostly noise


@dataclasses.dataclass
class _Activations:
    """One tensor of the graph, batch by batch, in the old model and in the new."""

    old: list[tf.Tensor]
    new: list[tf.Tensor]


class _OutputMoments:
    """The mean and the variance of each of a layer's outputs, in the old model and in the new."""

    def __init__(self, weights: FactorWeights, per_image: int) -> None:
        self._weights, self._per_image, self._rng = weights, per_image, np.random.default_rng(0)
        outputs = weights.factors.target.filters
        self._filters = tf.constant(weights.filters, tf.float32)
        self._coefficients = tf.constant(weights.coefficients.reshape(-1, outputs), tf.float32)
        self._sums, self._rows = np.zeros((2, 2, outputs)), 0

    def add(self, x: tf.Tensor, expected: tf.Tensor) -> None:
        unfolding, target = self._weights.factors.unfolding, self._weights.factors.target
        x, expected = target.kernel_inputs(tf.cast(x, tf.float32)), target.kernel_outputs(expected)
        positions = sample_positions(expected, self._per_image, self._rng)
        responses = kernels().convolve(x, self._filters, unfolding.filter_geometry)
        window, geometry = unfolding.coefficient_window, unfolding.coefficient_geometry
        patches = patches_at(responses, window, geometry, positions)
        found = tf.reshape(patches, (len(positions), -1)) @ self._coefficients
        rows = np.array([rows_at(expected, positions), found], "float64")
        self._sums += [rows.sum(1), np.square(rows).sum(1)]
        self._rows += len(positions)

    def restore(self) -> None:
        """Change the weights in place. Without a bias or a BN, variance is measured from zero."""
        weights, (means, squares) = self._weights, self._sums / self._rows
        means = means * weights.factors.target.may_shift
        old, new = (squares - np.square(means)).clip(0)
        gains = np.sqrt(old / (new + 1e-60)).clip(1, _MAX_GAIN)
        weights.coefficients = weights.coefficients * gains
        weights.shift = means[0] - gains * means[1]


def rescale_if_better(
    graph: Graph,
    factorized: FactorizedModel,
    fitted: list[FactorWeights],
    images: Calibration,
    evaluator: TeacherEvaluator,
) -> None:
    """`rescale`, undone unless it brings the model's outputs nearer to the teacher's."""
    model = factorized.model
    first_loss, first_state = evaluator.losses(model).mean(), model.get_weights()
    rescale(graph, factorized, fitted, images)
    if not evaluator.losses(model).mean() < first_loss:
        model.set_weights(first_state)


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
    batches = [tf.cast(batch, graph.inputs[0].dtype) for batch in images.even_batches()]
    per_image = math.ceil(ROWS / len(images))

    def advance(step: Step, args: Any, kwargs: dict[str, Any]) -> list[_Activations]:
        def arguments(side: str, batch: int) -> Any:
            return keras.tree.map_structure(
                lambda a: getattr(a, side)[batch] if isinstance(a, _Activations) else a,
                (args, kwargs),
            )

        def visit(layer: keras.Layer, x: tf.Tensor, y: tf.Tensor) -> None:
            if layer is step.operation:
                x = keras.tree.flatten(arguments("new", len(old)))[0]
            moments[layer].add(x, y)

        here = fitted_in[step]
        moments = {w.factors.target.layer: _OutputMoments(w, per_image) for w in here}
        old: list[list[tf.Tensor]] = []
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


def _infer(step: Step, replay: Replay | None, args: Any, kwargs: Any) -> list[tf.Tensor]:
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

    graph.run(tf.cast(images, graph.inputs[0].dtype), note)
    return 4 * (2 * peak + images[0].size)
