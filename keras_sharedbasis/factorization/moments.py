"""Measuring what each layer is given, and how much its outputs matter.

To second order, changing a kernel by D changes the model's output by trace(G Dᵀ A D), where A is
the covariance of the layer's input patches and G that of the gradients at its outputs.
"""

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.fitting import FitProblem, Subspace
from keras_sharedbasis.factorization.gradients import GradientSampler, Visit
from keras_sharedbasis.factorization.patches import ROWS, patches_at, rows_at, sample_positions
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.utils.errors import UserError

MAX_IMAGES = 1024  # more add little to the moments
# Moments from a few hundred images miss directions that other images use.
_INPUT_DAMPING = 0.02
_DAMPING_FOR_FEW_ROWS = 0.5
_GRADIENT_DAMPING = 0.5
# Neighbouring columns are less alike in what a low rank leaves out than in all that they hold.
_COLUMN_DAMPING = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """Means over the sampled positions of one target."""

    target: Target
    rows: int
    means: dict[str, np.ndarray]
    subspace: Subspace | None

    @property
    def mean_patch(self) -> np.ndarray:
        """The part of the inputs whose effect a shift of the outputs can make good."""
        return self.means["patch"].astype("float64") * self.target.may_shift


def measure_moments(
    sampler: GradientSampler,
    images: Calibration,
    subspaces: Mapping[Target, Subspace],
    for_splitting: bool,
) -> dict[Target, Moments]:
    """One pass forward and back over the images. A target that no gradient reaches gets none."""
    sums: dict[Target, dict[str, Any]] = collections.defaultdict(collections.Counter)
    spans = {target: tf.constant(s.filters, tf.float32) for target, s in subspaces.items()}
    per_image, rng = math.ceil(ROWS / len(images)), np.random.default_rng(0)
    for batch in images.even_batches("Calibrating"):
        for visit in sampler.visits(batch):
            positions = sample_positions(visit.outputs, per_image, rng)
            terms = _sums_at(positions, visit, spans.get(visit.target), for_splitting)
            for name, term in terms.items():
                sums[visit.target][name] += term
    moments = {}
    for target in list(sums):
        totals = sums.pop(target)
        rows = totals.pop("rows")
        means = {name: total.numpy() / rows for name, total in totals.items()}
        if not all(np.isfinite(mean).all() for mean in means.values()):
            raise UserError(
                f'Layer "{target.layer.name}" gives NaN or infinity. '
                "Check the weights and the images."
            )
        moments[target] = Moments(target, rows, means, subspaces.get(target))
    return moments


def _sums_at(
    positions: np.ndarray, visit: Visit, span: tf.Tensor | None, for_splitting: bool
) -> dict[str, Any]:
    target = visit.target
    patches = patches_at(visit.inputs, target.window, target.geometry, positions)
    patches = tf.reshape(patches, (len(positions), *target.patch_shape))
    flat = tf.reshape(patches, (len(positions), -1))
    sums = {
        "rows": len(positions),
        "patch": tf.reduce_sum(patches, 0),
        "squares": tf.reduce_sum(tf.square(flat), 0),
        "gradients": _gram(rows_at(visit.gradient, positions)),
        "whole": _gram(flat if span is None else flat @ span),
    }
    if for_splitting and target.split:
        columns = tf.transpose(patches, (2, 0, 1, 3))
        across = tf.reshape(columns, (len(columns), -1))
        sums["across"] = tf.matmul(across, across, transpose_b=True)
        sums["column"] = _gram(tf.reshape(columns[len(columns) // 2], (len(flat), -1)))
    return sums


def _gram(rows: tf.Tensor) -> tf.Tensor:
    return tf.matmul(rows, rows, transpose_a=True)


def fit_problem(unfolding: Unfolding, moments: Moments) -> FitProblem:
    """What to minimise. For a split kernel, A is taken as one column's times their correlation."""
    kernel, span = unfolding.matrix(), None
    means = {name: mean.astype("float64") for name, mean in moments.means.items()}
    mean = moments.mean_patch

    gradients = unfolding.target.positions * means["gradients"]
    root = np.linalg.cholesky(_damped(gradients, _GRADIENT_DAMPING))
    if unfolding.is_split:
        columns = mean.transpose(1, 0, 2).reshape(mean.shape[1], -1)
        across = _centred(means["across"], columns @ columns.T)
        across = across / (np.trace(across) / len(across) + 1e-300)
        across = (1 - _COLUMN_DAMPING) * across + _COLUMN_DAMPING * np.eye(len(across))
        root = np.kron(np.linalg.cholesky(across), root)
        middle = columns[len(columns) // 2]
        covariance = _centred(means["column"], np.outer(middle, middle))
        covariance = _damped(covariance, _strength(moments, unfolding.filter_size))
    elif moments.subspace is None:
        covariance = patch_covariance(moments)
    else:
        span, kernel = moments.subspace.filters, moments.subspace.kernel
        centre, variances = mean.ravel() @ span, np.maximum(means["squares"] - mean.ravel() ** 2, 0)
        covariance = _centred(means["whole"], np.outer(centre, centre))
        covariance += (span.T * _damping(variances, _strength(moments, span.shape[1]))) @ span
        covariance += (1e-7 * np.diag(covariance).mean() + 1e-60) * np.eye(len(covariance))
    return FitProblem.of(kernel, covariance, kernel @ root, span)


def patch_covariance(moments: Moments) -> np.ndarray:
    """The damped covariance of whole patches about `mean_patch`, for moments of no subspace."""
    mean = moments.mean_patch
    covariance = _centred(moments.means["whole"].astype("float64"), np.outer(mean, mean))
    return _damped(covariance, _strength(moments, len(covariance)))


def _strength(moments: Moments, size: int) -> float:
    return _INPUT_DAMPING + min(_DAMPING_FOR_FEW_ROWS * size / moments.rows, 1)


def _centred(second_moment: np.ndarray, mean_product: np.ndarray) -> np.ndarray:
    """A covariance, kept positive in spite of the rounding of float32 sums."""
    return second_moment - mean_product + np.diag(1e-4 * np.diag(second_moment))


def _damped(covariance: np.ndarray, strength: float) -> np.ndarray:
    return covariance + np.diag(_damping(np.diag(covariance), strength))


def _damping(variances: np.ndarray, strength: float) -> np.ndarray:
    return strength * (variances + 0.1 * variances.mean()) + 1e-40
