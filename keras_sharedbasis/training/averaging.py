"""Putting the optimizer's moving average of the weights into the model, for a while."""

import contextlib
from collections.abc import Iterator, Sequence

import keras
import tensorflow as tf

from keras_sharedbasis.data.pipeline.batches import Batches
from keras_sharedbasis.inference.predictor import Batch
from keras_sharedbasis.training.task import Task
from keras_sharedbasis.utils.console import notify

# After this many steps, our BNs keep 1.5% of the statistics that they had.
STATISTICS_STEPS = 40
_NOTABLE_START = 0.05


@contextlib.contextmanager
def restored_afterwards(variables: Sequence[keras.Variable]) -> Iterator[None]:
    values = [variable.numpy() for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)


class Averager:
    """Keras averages only what is trained, so BN's statistics are measured again to match."""

    def __init__(
        self,
        task: Task,
        model: keras.Model,
        optimizer: keras.Optimizer,
        strategy: tf.distribute.Strategy,
    ) -> None:
        self._model, self._optimizer, self._strategy = model, optimizer, strategy

        @tf.autograph.experimental.do_not_convert
        def forward(batch: Batch) -> None:
            task.loss(model, task.augment(batch))

        self._forward = tf.function(lambda batch: strategy.run(forward, (batch,)), autograph=False)

    def load_average(self, batches: Batches) -> None:
        """Overwrite the model's weights, and then its statistics from these training batches."""
        with self._strategy.scope():
            self._optimizer.finalize_variable_values(self._model.trainable_weights)
        forward = self._forward.get_concrete_function(batches.element_spec)
        for batch in batches:
            forward(batch)


def warn_of_slow_average(momentum: float, steps: int) -> None:
    """Keras starts the average at the first step's weights, which fade only with time."""
    if (start := momentum**steps) > _NOTABLE_START:
        notify(
            f"warning: After this run's {steps:,} steps, {start:.0%} of the average will still be "
            "the first step's weights. Use a lower --ema-momentum."
        )
