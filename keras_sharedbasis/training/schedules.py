"""Learning rates by step."""

import math
from collections.abc import Sequence
from typing import get_args

import keras
from keras import ops
from keras.optimizers import schedules

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.protocols import Protocol
from keras_sharedbasis.config.settings import Schedule
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.utils.errors import UserError, check_integer

_WARM_UP_FRACTION = 0.15


def learning_rate_schedule(
    name: Schedule, learning_rate: float, steps: int, model: str | None = None
) -> keras.optimizers.schedules.LearningRateSchedule:
    """One of the schedules of `sharedbasis train`, for any Keras optimizer.

    Args:
        name: `"paper"` drops in steps. `"short"` warms up for 15% of the steps, and then decays
            along a cosine. `"fast"` falls linearly to zero.
        learning_rate: The highest that it reaches.
        steps: The length of the whole training: epochs times batches in an epoch.
        model: For `"paper"`, the name of the network whose drops to follow, scaled to `steps`.

    Returns:
        One of Keras's own schedules, so it is saved with a model and runs on every backend.

    Raises:
        UserError: If a value is out of range, or `"paper"` has no `model`.

    Example:

    >>> schedule = learning_rate_schedule("paper", 0.1, steps=1000, model="cifar_resnet32")
    >>> [round(float(schedule(step)), 3) for step in (499, 500, 750)]
    [0.1, 0.01, 0.001]
    """
    if name not in get_args(Schedule):
        raise UserError(f"name must be one of {', '.join(get_args(Schedule))}, not {name!r}.")
    if not 0 <= learning_rate < math.inf:
        raise UserError(f"learning_rate must be 0 or more, not {learning_rate!r}.")
    check_integer("steps", steps, 1)
    protocol = None if model is None else parse_name(model).family.protocol
    return named_schedule(name, float(learning_rate), int(steps), protocol)


def named_schedule(
    name: Schedule, learning_rate: float, steps: int, protocol: Protocol | None
) -> schedules.LearningRateSchedule:
    """The schedule of that name, scaled to a run of `steps`."""
    if name == "short":
        return short_schedule(learning_rate, steps)
    if name == "fast":
        return schedules.PolynomialDecay(learning_rate, steps, end_learning_rate=0.0)
    if protocol is None:
        raise UserError(
            'The paper\'s schedule depends on the network. Name it, as in model="resnet50_shared".'
        )
    drops = [(epoch / protocol.epochs, factor) for epoch, factor in protocol.rate_drops]
    return paper_schedule(learning_rate, steps, drops)


def paper_schedule(
    learning_rate: float, steps: int, drops: Sequence[tuple[float, float]]
) -> schedules.LearningRateSchedule:
    """A learning rate that is multiplied by `factor` at each `(fraction of the steps, factor)`."""
    values = [learning_rate]
    for _, factor in drops:
        values.append(values[-1] * factor)
    # Keras keeps the old value up to and including each boundary.
    boundaries = [max(round(fraction * steps), 1) - 1 for fraction, _ in drops]
    return schedules.PiecewiseConstantDecay(boundaries, values)


def short_schedule(learning_rate: float, steps: int) -> schedules.LearningRateSchedule:
    """A linear warm-up, then a cosine decay to zero."""
    warm_up = max(round(_WARM_UP_FRACTION * steps), 1)
    return schedules.CosineDecay(
        learning_rate / (warm_up + 1),
        max(steps - warm_up, 1),
        warmup_target=learning_rate,
        warmup_steps=warm_up,
    )


class WarmUp(schedules.LearningRateSchedule):
    """Another schedule, scaled from a thousandth up to the whole over the first steps."""

    def __init__(self, schedule: schedules.LearningRateSchedule, steps: int) -> None:
        self._schedule, self._steps = schedule, steps

    def __call__(self, step: int | Tensor) -> Tensor:
        progress = ops.minimum(ops.cast(step, "float32") / self._steps, 1)
        return self._schedule(step) * (0.001 + 0.999 * progress)
