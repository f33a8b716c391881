"""The paper's optimizer."""

from typing import Any

import keras
from keras import ops

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.layers.private_api import CoupledDecayOptimizer
from keras_sharedbasis.utils.errors import UserError

LearningRate = float | keras.optimizers.schedules.LearningRateSchedule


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
