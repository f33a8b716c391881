"""The paper's optimizer, and that of the fast schedule."""

import math
from typing import Any, TypeAlias

import keras
from keras import ops

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.layers.private_api import CoupledDecayOptimizer
from keras_sharedbasis.utils.errors import UserError

LearningRate: TypeAlias = float | keras.optimizers.schedules.LearningRateSchedule

# The quintic of Jordan et al. (2024). Each step takes small singular values towards 1.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_NEWTON_SCHULZ_STEPS = 4
_TINY = 1e-20
_FEWEST_UNIQUE_FILTERS = 8


@serializable
class MomentumSGD(CoupledDecayOptimizer):
    """SGD in PyTorch's form: `v = momentum * v + g + weight_decay * w; w -= learning_rate * v`.

    `keras.optimizers.SGD` differs twice: its decay bypasses the momentum, which makes it about
    ten times weaker, and its learning rate is inside the velocity, so that a drop acts late.

    Args:
        learning_rate: A number or a `LearningRateSchedule`.
        momentum: From 0 to 1.
        weight_decay: Applied to every variable not given to `exclude_from_weight_decay`.
        **kwargs: Those of every Keras optimizer, such as `clipnorm` and `use_ema`.

    Raises:
        UserError: If `momentum` or `weight_decay` is out of range.

    Example:

    >>> weight = keras.Variable(1.0)
    >>> MomentumSGD(0.5, weight_decay=0.5).apply([keras.ops.ones(())], [weight])
    >>> float(weight)
    0.25
    """

    def __init__(
        self,
        learning_rate: LearningRate,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        **kwargs: Any,
    ) -> None:
        if not 0 <= momentum <= 1:
            raise UserError(f"momentum must be from 0 to 1, not {momentum!r}.")
        if weight_decay and not weight_decay > 0:
            raise UserError(f"weight_decay must be 0 or more, not {weight_decay!r}.")
        if isinstance(learning_rate, int):
            learning_rate = float(learning_rate)
        super().__init__(learning_rate=learning_rate, weight_decay=weight_decay, **kwargs)
        self.momentum = float(momentum)

    def build(self, variables: list[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self.velocities = self.add_optimizer_variables(variables, "velocity")

    def update_step(
        self, gradient: Tensor, variable: keras.Variable, learning_rate: Tensor
    ) -> None:
        gradient = ops.cast(gradient, variable.dtype)
        if decay := self.decay_of(variable):
            gradient = gradient + decay * variable
        velocity = self.velocities[self.index_of(variable)]
        kernels().step_with_momentum(variable, velocity, gradient, learning_rate, self.momentum)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "momentum": self.momentum}


@serializable
class ConvMuon(MomentumSGD):
    """Muon for convolution kernels, bases and coefficients, and `MomentumSGD` for the rest.

    A kernel is read as a matrix with a column for each filter. Its Nesterov momentum is
    orthogonalised, so that a step moves it about equally in every direction, by up to
    `learning_rate` of its size. In place of weight decay, its norm may not grow past that of
    orthonormal filters, where a basis's penalty is least. A kernel that is already larger may
    not grow at all. This suits convolutions that a normalisation follows. A layer's unique filters
    follow SGD if there are fewer than 8, since under Muon so few fall out of use.

    `keras.optimizers.Muon` differs: it gives every weight that is not 2-D to AdamW.

    Args:
        learning_rate: A number or a `LearningRateSchedule`, for the kernels.
        momentum: From 0 to 1.
        weight_decay: For the weights that follow SGD: BN, biases, `Dense` layers and those filters.
        sgd_ratio: Their learning rate, as a multiple of `learning_rate`.
        **kwargs: Those of every Keras optimizer, such as `use_ema`.

    Raises:
        UserError: If `momentum`, `weight_decay` or `sgd_ratio` is out of range.

    Example:

    >>> model = create_model("cifar_resnet20_s8u1", quick_start=True)
    >>> schedule = learning_rate_schedule("fast", 0.02, steps=10_000)
    >>> loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    >>> model.compile(ConvMuon(schedule, weight_decay=1e-4), loss)
    """

    def __init__(
        self,
        learning_rate: LearningRate,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        sgd_ratio: float = 15.0,
        **kwargs: Any,
    ) -> None:
        if not 0 <= sgd_ratio < math.inf:
            raise UserError(f"sgd_ratio must be 0 or more, not {sgd_ratio!r}.")
        super().__init__(learning_rate, momentum, weight_decay, **kwargs)
        self.sgd_ratio = float(sgd_ratio)

    def build(self, variables: list[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self._uses_sgd = tuple(_follows_sgd(variable) for variable in variables)

    def update_step(
        self, gradient: Tensor, variable: keras.Variable, learning_rate: Tensor
    ) -> None:
        if self._uses_sgd[self.index_of(variable)]:
            super().update_step(gradient, variable, ops.multiply(learning_rate, self.sgd_ratio))
            return
        gradient = ops.cast(gradient, variable.dtype)
        velocity = self.velocities[self.index_of(variable)]
        new_velocity = self.momentum * velocity + gradient
        self.assign(velocity, new_velocity)

        matrix_shape = (math.prod(variable.shape[:-1]), variable.shape[-1])
        direction = ops.reshape(gradient + self.momentum * new_velocity, matrix_shape)
        direction = ops.reshape(orthogonalize(direction), variable.shape)
        orthonormal_norm = math.sqrt(min(matrix_shape))
        # Keep constants away from the learning rate: TensorFlow merges them with the schedule's
        # on some replicas only, which then round differently and drift apart.
        size = ops.maximum(_norm(variable) / orthonormal_norm, 1.0)
        kernel = ops.subtract(variable, ops.cast(learning_rate, variable.dtype) * size * direction)
        new_size = ops.maximum(_norm(kernel) / orthonormal_norm, size)
        self.assign(variable, kernel * (size / new_size))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sgd_ratio": self.sgd_ratio}


def _follows_sgd(variable: keras.Variable) -> bool:
    """Muon only rescales a lone filter's gradient, whose noise then makes BN switch it off."""
    if len(variable.shape) < 3:
        return True
    return variable.name == "unique" and variable.shape[-1] < _FEWEST_UNIQUE_FILTERS


def orthogonalize(matrix: Tensor) -> Tensor:
    """The matrix with its singular vectors kept, and all but its least singular values near 1."""
    if matrix.shape[0] < matrix.shape[1]:  # the smaller Gram matrix is the cheaper
        return ops.transpose(orthogonalize(ops.transpose(matrix)))
    a, b, c = _NEWTON_SCHULZ
    x = matrix / (_norm(matrix) + _TINY)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = ops.matmul(ops.transpose(x), x)
        x = a * x + ops.matmul(x, b * gram + c * ops.matmul(gram, gram))
    return x


def _norm(x: Tensor) -> Tensor:
    return ops.sqrt(ops.sum(ops.square(x)))
