"""Checking the predicted errors against their effect on the outputs, on other images.

The prediction takes a layer's positions as independent and its own images as typical. Neither
holds equally for all layers, so that unchecked errors would put the ranks in the wrong places.
"""

import collections
import dataclasses

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization import fitting
from keras_sharedbasis.factorization.fitting import FitProblem
from keras_sharedbasis.factorization.gradients import GradientSampler, Visit
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.sharing.rank_grid import FINEST_GRID

# With this many images, the measurement and the prediction have equal weight.
_PRIOR_IMAGES = 4
_POWERS = (0.7, 1.5)
_NEGLIGIBLE = 1e-4  # of a layer's whole output


@dataclasses.dataclass(frozen=True)
class Correction:
    """The loss that goes with a predicted error: a power of its fraction of the whole."""

    whole: float
    scale: float = 1.0
    power: float = 1.0

    def __call__(self, error: float) -> float:
        return self.scale * self.whole * (error / self.whole) ** self.power if self.whole else 0.0


class _Components:
    """One kernel as a sum of terms of rank one, the largest first."""

    def __init__(
        self, unfolding: Unfolding, problem: FitProblem, rank: int, mean_patch: np.ndarray
    ) -> None:
        self.unfolding = unfolding
        filters, mix = fitting.components(problem, rank)
        self._filters, self._coefficients = (
            tf.constant(kernel, tf.float32) for kernel in unfolding.kernels(filters, mix)
        )
        mean_output = mean_patch.ravel() @ unfolding.target.whole.matrix()
        self._mean_output = tf.constant(mean_output, tf.float32)
        self._means = tf.constant(unfolding.mean_outputs(mean_patch, filters, mix), tf.float32)

    def changes(self, visit: Visit) -> np.ndarray:
        """For each image and rank, the gradient times what the terms up to that rank leave out."""
        unfolding, convolve, gradient = self.unfolding, kernels().convolve, visit.gradient
        spatial = tuple(range(1, unfolding.target.axes + 1))
        responses = convolve(visit.inputs, self._filters, unfolding.filter_geometry)
        with tf.GradientTape() as tape:
            tape.watch(responses)
            mixed = convolve(responses, self._coefficients, unfolding.coefficient_geometry)
        each = tf.reduce_sum(responses * tape.gradient(mixed, responses, gradient), spatial)
        each -= tf.matmul(tf.reduce_sum(gradient, spatial), self._means, transpose_b=True)
        whole = tf.reduce_sum(gradient * (visit.outputs - self._mean_output), (*spatial, -1))
        explained = np.cumsum(np.pad(each.numpy(), ((0, 0), (1, 0))), 1, "float64")
        return whole.numpy().astype("float64")[:, None] - explained


def measure_losses(
    sampler: GradientSampler,
    images: Calibration,
    problems: dict[Unfolding, FitProblem],
    mean_patches: dict[Target, np.ndarray],
) -> dict[Unfolding, np.ndarray]:
    """The mean squared change of the projected outputs with 0, 1, 2... filters, to first order."""
    components, losses = collections.defaultdict(list), {}
    for unfolding, problem in problems.items():
        if ranks := FINEST_GRID.ranks(unfolding):
            mean = mean_patches[unfolding.target]
            components[unfolding.target].append(_Components(unfolding, problem, ranks[-1], mean))
            losses[unfolding] = np.zeros(ranks[-1] + 1)
    for batch in images.even_batches("Measuring"):
        for visit in sampler.visits(batch):
            for terms in components[visit.target]:
                losses[terms.unfolding] += np.square(terms.changes(visit)).sum(0)
    return {unfolding: loss / len(images) for unfolding, loss in losses.items()}


def fit_corrections(
    problems: dict[Unfolding, FitProblem], losses: dict[Unfolding, np.ndarray], images: int
) -> dict[Unfolding, Correction]:
    """A line through each kernel's losses, in logarithms, so that no rank wins by luck."""
    trust, lines = images / (images + _PRIOR_IMAGES), {}
    for unfolding, loss in losses.items():
        errors = problems[unfolding].own_filters[1][: len(loss)]
        ranks = np.flatnonzero((errors > _NEGLIGIBLE * errors[0]) & (loss > 0))
        if len(ranks):
            fractions = np.log(errors[ranks] / errors[0])
            ratios = np.log(loss[ranks] / errors[ranks])
            slope = np.polyfit(fractions, ratios, 1)[0] if np.ptp(fractions) > 0.5 else 0
            power = 1 + trust * (np.clip(1 + slope, *_POWERS) - 1)
            lines[unfolding] = fractions.mean(), ratios.mean(), power
    typical = np.median([ratio for _, ratio, _ in lines.values()] or [0])
    corrections = {}
    for unfolding, problem in problems.items():
        fraction, ratio, power = lines.get(unfolding, (0, typical, 1))
        scale = np.exp(typical + trust * (ratio - typical) - (power - 1) * fraction)
        corrections[unfolding] = Correction(problem.own_filters[1][0], scale, power)
    return corrections
