"""Training steps that change each layer's outputs by a set fraction of their size.

A trained network's channels differ in scale by orders of magnitude, and its inputs are strongly
correlated, so a step of one size for all the weights wrecks some channels and barely moves others.
Adam is therefore run on whitened inputs and outputs of unit size.
"""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_sharedbasis.factorization.applying import Replacement
from keras_sharedbasis.factorization.fitting import FitProblem
from keras_sharedbasis.factorization.initialization import FactorWeights

# A scale or a shift moves its whole output at once, where a kernel's entries partly cancel.
_VECTOR_STEP = 0.2


class WhitenedVariable:
    """A variable whose change is `whitening @ step * sizes`, with one size for each output."""

    def __init__(self, variable: keras.Variable, whitening: np.ndarray, sizes: np.ndarray) -> None:
        self.variable = variable
        self._whitening, self._sizes = (tf.constant(a, tf.float32) for a in (whitening, sizes))

    def step_gradient(self, gradient: tf.Tensor) -> tf.Tensor:
        matrices = tf.reshape(gradient, (-1, self._whitening.shape[0], gradient.shape[-1]))
        return tf.matmul(self._whitening, matrices, transpose_a=True)

    def change(self, step: tf.Tensor, learning_rate: tf.Tensor) -> tf.Tensor:
        change = learning_rate * self._sizes * (self._whitening @ step)
        return tf.reshape(change, self.variable.shape)


class FilterScales:
    """A kernel of which only each filter's scale changes, so that it stays on its grid."""

    def __init__(self, variable: keras.Variable) -> None:
        self.variable = variable

    def step_gradient(self, gradient: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(gradient * self.variable.value, range(self.variable.ndim - 1))

    def change(self, step: tf.Tensor, learning_rate: tf.Tensor) -> tf.Tensor:
        return learning_rate * _VECTOR_STEP * step * self.variable.value


def whitened_vector(variable: keras.Variable, sizes: np.ndarray) -> WhitenedVariable:
    return WhitenedVariable(variable, np.full((1, 1), _VECTOR_STEP), sizes)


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
    first = whitening_for(inputs) if problem.span is None else problem.span @ whitening_for(inputs)
    responses = filters.T @ problem.covariance @ filters
    second = whitening_for(filters.T @ inputs @ filters) / len(by_tap) ** 0.5
    response_sizes = np.sqrt(np.diag(responses))
    output_sizes = np.sqrt(np.sum(by_tap * (responses @ by_tap), (0, 1)).clip(0))

    parts = [
        (new.unique, first, response_sizes[: factors.unique_rank]),
        (
            None if new.basis is None else new.basis.kernel,
            first,
            response_sizes[factors.unique_rank :],
        ),
        (new.coefficients, second, output_sizes),
    ]
    variables = [WhitenedVariable(*part) for part in parts if part[0] is not None]
    if new.bias is not None:
        variables.append(whitened_vector(new.bias, output_sizes))
    if (norm := new.following_norm) is not None:
        sizes = np.abs(norm.gamma.numpy()) if norm.scale else np.ones(outputs)
        variables += [whitened_vector(variable, sizes) for variable in norm.trainable_weights]
    return variables


def whitening_for(moments: np.ndarray) -> np.ndarray:
    """Times a vector of ±1, it gives weights whose response has a mean square of about 1."""
    jitter = 1e-9 * np.diag(moments).mean() * np.eye(len(moments))
    root = linalg.cholesky(moments + jitter)
    return linalg.solve_triangular(root, np.eye(len(root))) / len(root) ** 0.5


class WhitenedAdam:
    def __init__(self, parts: Sequence[WhitenedVariable | FilterScales]) -> None:
        self._parts = list({id(part.variable): part for part in parts}.values())  # a basis is one
        self.variables = [part.variable for part in self._parts]
        self._steps = [
            keras.Variable(part.step_gradient(tf.zeros(part.variable.shape)))
            for part in self._parts
        ]
        self._optimizer = keras.optimizers.Adam(1.0, beta_2=0.99, epsilon=1e-12)
        self._optimizer.build(self._steps)

    def apply(self, gradients: list[tf.Tensor], learning_rate: tf.Tensor) -> None:
        pairs = zip(self._parts, gradients, strict=True)
        self._optimizer.apply([part.step_gradient(of_part) for part, of_part in pairs], self._steps)
        for part, step in zip(self._parts, self._steps, strict=True):
            variable = part.variable
            moved = variable + part.change(step.value, learning_rate)
            variable.assign(variable.constraint(moved) if variable.constraint else moved)
            step.assign(tf.zeros(step.shape))
