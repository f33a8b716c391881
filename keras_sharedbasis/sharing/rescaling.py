"""Giving each converted layer's outputs their old mean and variance, in running order.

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
from keras_sharedbasis.graph.steps import Graph, Step, takes_training
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.sharing.calibration import ROWS, batches_of, rows_at, sample_positions
from keras_sharedbasis.sharing.rewriting import Fit, Rewriter
from keras_sharedbasis.utils.console import progress_bar

_MEMORY = 2.5 * 2**30  # for both models' feature maps, of all the images at once
_MOST_GAIN = 2.0  # an output that has lost more than this is mostly noise


@dataclasses.dataclass
class _Maps:
    """One tensor of the graph, batch by batch, in the old model and in the new."""

    old: list[tf.Tensor]
    new: list[tf.Tensor]


class _Spread:
    """The mean and the variance of each of a layer's outputs, in the old model and in the new."""

    def __init__(self, fit: Fit, per_image: int) -> None:
        self._fit, self._per_image, self._rng = fit, per_image, np.random.default_rng(0)
        self._filters = tf.constant(fit.filters, tf.float32)
        self._mix = tf.constant(fit.mix.reshape(-1, fit.mix.shape[3]), tf.float32)
        self._sums, self._rows = np.zeros((2, 2, fit.mix.shape[3])), 0

    def add(self, x: tf.Tensor, wanted: tf.Tensor) -> None:
        site, (first, second) = self._fit.form.site, self._fit.form.windows
        x, wanted = site.inputs(tf.cast(x, tf.float32)), site.outputs(wanted)
        positions = sample_positions(wanted, self._per_image, self._rng)
        responses = second.patches(first.convolve(x, self._filters), wanted.shape, positions)
        given = tf.reshape(responses, (len(positions), -1)) @ self._mix
        rows = np.array([rows_at(wanted, positions), given], "float64")
        self._sums += [rows.sum(1), np.square(rows).sum(1)]
        self._rows += len(positions)

    def restore(self) -> None:
        """Change the fit in place. Without a bias or a BN, the spread is measured from zero."""
        fit, (means, squares) = self._fit, self._sums / self._rows
        means = means * fit.form.site.may_shift
        old, new = (squares - np.square(means)).clip(0)
        gains = np.sqrt(old / (new + 1e-60)).clip(1, _MOST_GAIN)
        fit.mix, fit.shift = fit.mix * gains, means[0] - gains * means[1]


def rescale(graph: Graph, rewriter: Rewriter, fits: list[Fit], images: Calibration) -> None:
    """Run the old model and the new side by side, a step at a time, mending the new on the way.

    The layers of one block are measured together, so each is given the old model's inputs. Given
    the new one's, they would all make good the same error.
    """
    fits_in = collections.defaultdict(list)
    for fit in fits:
        if len({call.step for call in fit.form.site.calls}) == 1:
            fits_in[fit.form.site.calls[0].step].append(fit)
    images = images.subset(slice(max(int(_MEMORY // _bytes_per_image(graph, images[:2])), 2)))
    batches = [tf.cast(batch, graph.inputs[0].dtype) for batch in batches_of(images)]
    per_image = math.ceil(ROWS / len(images))

    def advance(step: Step, args: Any, kwargs: dict[str, Any]) -> list[_Maps]:
        def arguments(side: str, batch: int) -> Any:
            return keras.tree.map_structure(
                lambda a: getattr(a, side)[batch] if isinstance(a, _Maps) else a, (args, kwargs)
            )

        def visit(layer: keras.Layer, x: tf.Tensor, y: tf.Tensor) -> None:
            if layer is step.operation:
                x = keras.tree.flatten(arguments("new", len(old)))[0]
            spreads[layer].add(x, y)

        here = fits_in[step]
        spreads = {fit.form.site.layer: _Spread(fit, per_image) for fit in here}
        old: list[Any] = []
        with watching(spreads, visit, before_activation=True):
            for batch in range(len(batches)):
                old.append(_infer(step, None, *arguments("old", batch)))
        for fit, spread in zip(here, spreads.values(), strict=True):
            spread.restore()
            rewriter.assign(fit)
        new = [_infer(step, rewriter, *arguments("new", batch)) for batch in range(len(batches))]
        bar.update()
        return [_Maps([y[n] for y in old], [y[n] for y in new]) for n in range(len(step.outputs))]

    with progress_bar(total=len(graph.steps), desc="Rescaling", unit="layer") as bar:
        graph.run(_Maps(batches, batches), advance)


def _infer(step: Step, rewriter: Rewriter | None, args: Any, kwargs: Any) -> list[tf.Tensor]:
    """A step on its own must be told that it is not training: augmentation assumes that it is."""
    if takes_training(step.operation):
        kwargs = {"training": False, **kwargs}
    outputs = step.operation(*args, **kwargs) if rewriter is None else rewriter(step, args, kwargs)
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
