"""Training steps that change each layer's outputs by a set fraction of their size.

A trained network's channels differ in scale by orders of magnitude, and its inputs are strongly
correlated, so a step of one size for all the weights wrecks some channels and barely moves others.
Adam is therefore run on whitened inputs and outputs of unit size.
"""

import dataclasses

import keras
import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_sharedbasis.factorization.applying import Replacement
from keras_sharedbasis.factorization.fitting import FitProblem
from keras_sharedbasis.factorization.initialization import FactorWeights

# A scale or a shift moves its whole output at once, where a kernel's entries partly cancel.
_VECTOR_STEP = 0.2


@dataclasses.dataclass(eq=False)
class WhitenedVariable:
    """A variable whose change is `whitening @ step * sizes`, with one size for each output."""

    variable: keras.Variable
    whitening: np.ndarray
    sizes: np.ndarray


def whitened_variables(
    new: Replacement, weights: FactorWeights, problem: FitProblem, mean_patch: np.ndarray
) -> list[WhitenedVariable]:
    """What distillation trains for one converted layer: its factors, and its bias or its BN."""
    factors, outputs = weights.factors, weights.factors.target.filters
    filters = weights.filters.reshape(-1, factors.rank)
    by_tap = weights.coefficients.reshape(-1, factors.rank, outputs)
    if factors.unfolding.is_split:
        mean_patch = mean_patch[:, mean_patch.shape[1] // 2]
    mean = mean_patch.ravel()
    if problem.span is not None:
        filters, mean = np.linalg.lstsq(problem.span, filters)[0], mean @ problem.span
    inputs = problem.covariance + np.outer(mean, mean)
    first = _whitening(inputs) if problem.span is None else problem.span @ _whitening(inputs)
    responses = filters.T @ problem.covariance @ filters
    second = _whitening(filters.T @ inputs @ filters) / len(by_tap) ** 0.5
    response_sizes = np.sqrt(np.diag(responses))
    output_sizes = np.sqrt(np.sum(by_tap * (responses @ by_tap), (0, 1)).clip(0))

    for_vectors = np.full((1, 1), _VECTOR_STEP)
    parts = [
        (new.unique, first, response_sizes[: factors.unique_rank]),
        (
            None if new.basis is None else new.basis.kernel,
            first,
            response_sizes[factors.unique_rank :],
        ),
        (new.coefficients, second, output_sizes),
        (new.bias, for_vectors, output_sizes),
    ]
    if (norm := new.following_norm) is not None:
        sizes = np.abs(norm.gamma.numpy()) if norm.scale else np.ones(outputs)
        parts += [(variable, for_vectors, sizes) for variable in norm.trainable_weights]
    return [WhitenedVariable(*part) for part in parts if part[0] is not None]


def _whitening(moments: np.ndarray) -> np.ndarray:
    """Times a vector of ±1, it gives weights whose response has a mean square of about 1."""
    jitter = 1e-9 * np.diag(moments).mean() * np.eye(len(moments))
    root = linalg.cholesky(moments + jitter)
    return linalg.solve_triangular(root, np.eye(len(root))) / len(root) ** 0.5


class WhitenedAdam:
    def __init__(self, parts: list[WhitenedVariable]) -> None:
        parts = list({id(part.variable): part for part in parts}.values())  # a basis counts once
        self.variables = [part.variable for part in parts]
        self._whitenings = [tf.constant(part.whitening, tf.float32) for part in parts]
        self._sizes = [tf.constant(part.sizes, tf.float32) for part in parts]
        self._steps = [
            keras.Variable(self._whitened(tf.zeros(variable.shape), whitening))
            for variable, whitening in zip(self.variables, self._whitenings, strict=True)
        ]
        self._optimizer = keras.optimizers.Adam(1.0, beta_2=0.99, epsilon=1e-12)
        self._optimizer.build(self._steps)

    @staticmethod
    def _whitened(gradient: tf.Tensor, whitening: tf.Tensor) -> tf.Tensor:
        matrices = tf.reshape(gradient, (-1, whitening.shape[0], gradient.shape[-1]))
        return tf.matmul(whitening, matrices, transpose_a=True)

    def apply(self, gradients: list[tf.Tensor], learning_rate: tf.Tensor) -> None:
        self._optimizer.apply(list(map(self._whitened, gradients, self._whitenings)), self._steps)
        for variable, step, whitening, sizes in zip(
            self.variables, self._steps, self._whitenings, self._sizes, strict=True
        ):
            change = learning_rate * sizes * (whitening @ step.value)
            moved = variable + tf.reshape(change, variable.shape)
            variable.assign(variable.constraint(moved) if variable.constraint else moved)
            step.assign(tf.zeros(step.shape))
