"""The gradients of a model's outputs at each target, which say how much its errors matter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.graph.signature import Output, run_model
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.inference.comparison import random_projection

# Traced, no gradients of the weights are computed, which repays the tracing on a large model.
_MACS_WORTH_TRACING = 2e11


class Visit(NamedTuple):
    """One call of a target, on a batch."""

    target: Target
    inputs: tf.Tensor
    outputs: tf.Tensor  # before the activation
    gradient: tf.Tensor | None  # at those outputs


class GradientSampler:
    """Gradients of random projections of a model's outputs, over `images` images in all."""

    def __init__(
        self, model: keras.Model, targets: list[Target], outputs: tuple[Output, ...], images: int
    ) -> None:
        self._model, self._targets, self._outputs = model, targets, outputs
        self._random = tf.random.Generator.from_seed(0)
        self._run = self._sample
        if sum(target.macs for target in targets) * images > _MACS_WORTH_TRACING:
            self._run = tf.function(self._sample, autograph=False)

    def visits(self, images: np.ndarray) -> Iterator[Visit]:
        """Each call that a gradient reaches, with what its kernel is given and what that gives."""
        for index, x, y, gradient in self._run(tf.constant(images)):
            target = self._targets[int(index)]
            y = target.kernel_outputs(y)
            yield Visit(target, target.kernel_inputs(x), y, tf.reshape(gradient, y.shape))

    def _sample(self, images: tf.Tensor) -> list[tuple[int, tf.Tensor, tf.Tensor, tf.Tensor]]:
        def project(index: int, values: tf.Tensor) -> tf.Tensor:
            return random_projection(self._outputs, index, values, self._random)

        return [
            (self._targets.index(target), x, y, tf.convert_to_tensor(gradient))
            for target, x, y, gradient in _trace(self._model, self._targets, images, project)
            if gradient is not None
        ]


def targets_without_gradient(analysis: LayerAnalysis, sample: np.ndarray) -> list[Target]:
    """Their effect on the outputs cannot be measured, and would pass for none."""
    visits = _trace(analysis.teacher, analysis.targets, tf.constant(sample), lambda _, y: y)
    reached = {visit.target for visit in visits if visit.gradient is not None}
    return [target for target in analysis.targets if target not in reached]


def _trace(
    model: keras.Model,
    targets: list[Target],
    images: tf.Tensor,
    score: Callable[[int, tf.Tensor], tf.Tensor],
) -> list[Visit]:
    """The gradients are those of the sum of `score(index of the output, output)`."""
    target_of = {target.layer: target for target in targets}
    seen: list[tuple[Target, tf.Tensor, tf.Tensor]] = []

    def note(layer: keras.Layer, x: tf.Tensor, y: tf.Tensor) -> None:
        tape.watch(y)
        seen.append((target_of[layer], x, y))

    tape = tf.GradientTape(watch_accessed_variables=False)
    with tape, watching(target_of, note, before_activation=True):
        outputs = enumerate(keras.tree.flatten(run_model(model, images)))
        terms = [tf.reduce_sum(score(index, y)) for index, y in outputs if y.dtype.is_floating]
    gradients = tape.gradient(terms or [tf.zeros(())], [y for _, _, y in seen]) if seen else []
    return [Visit(*call, gradient) for call, gradient in zip(seen, gradients, strict=True)]
