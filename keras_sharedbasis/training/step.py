"""One update of the weights, on every replica."""

from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.inference.predictor import Batch
from keras_sharedbasis.training.task import Task

Gradients = list[tf.Tensor]


class TrainStep:
    """Its result is a vector that stays on the device: the metrics in `names`, as means."""

    def __init__(
        self,
        task: Task,
        model: keras.Model,
        optimizer: keras.Optimizer,
        strategy: tf.distribute.Strategy,
    ) -> None:
        self._task, self._model, self._optimizer, self._strategy = task, model, optimizer, strategy
        self._parts = task.settings.accumulation_steps
        self.names: list[str] = []  # known once it has been traced
        self._run_part = tf.function(self._distributed_part, autograph=False)
        self._differentiate = self._gradients_of
        if task.settings.xla:  # the update stays outside, since XLA cannot wait for other replicas
            self._differentiate = tf.function(self._gradients_of, autograph=False, jit_compile=True)

    def __call__(self, batches: Iterator[Batch], spec: Any = None) -> tf.Tensor:
        """With `spec`, it is first traced for every shape that a batch can have."""
        metrics, gradients = None, None
        for part in range(self._parts):
            update = part == self._parts - 1
            if spec is not None:
                self._run_part.get_concrete_function(spec, metrics, gradients, update)
            metrics, gradients = self._run_part(next(batches), metrics, gradients, update)
        return self._strategy.experimental_local_results(metrics)[0]

    def _distributed_part(self, batch: Batch, metrics: Any, gradients: Any, update: bool) -> Any:
        return self._strategy.run(self._replica_part, (batch, metrics, gradients, update))

    @tf.autograph.experimental.do_not_convert
    def _replica_part(
        self, batch: Batch, earlier_metrics: Any, earlier: Gradients | None, update: bool
    ) -> tuple[tf.Tensor, Gradients | None]:
        """Add one part's gradients to the `earlier` ones, and either apply or return them."""
        loss_scale = tf.convert_to_tensor(self._optimizer.scale_loss(tf.ones(())))
        metrics, gradients = self._differentiate(self._task.augment(batch), loss_scale)
        if earlier is not None:
            metrics += earlier_metrics
            gradients = [new + old for new, old in zip(gradients, earlier, strict=True)]
        if not update:
            return metrics, gradients
        if self._task.clip_norm:
            gradients = _clipped_together(gradients, self._task.clip_norm, loss_scale)
        if isinstance(self._optimizer, keras.optimizers.LossScaleOptimizer):
            gradients = _overflowing_together(gradients)
        self._optimizer.apply(gradients, self._model.trainable_weights)
        # `Strategy.reduce` would copy the result to the host, which would then wait at each step.
        return tf.distribute.get_replica_context().all_reduce("MEAN", metrics), None

    def _gradients_of(self, batch: Batch, loss_scale: tf.Tensor) -> tuple[tf.Tensor, Gradients]:
        model = self._model
        with tf.GradientTape() as tape:
            loss, logs = self._task.loss(model, batch)
            penalty = tf.add_n([0.0, *(tf.cast(term, tf.float32) for term in model.losses)])
            contribution = (loss + penalty) / (self._strategy.num_replicas_in_sync * self._parts)
            scaled = contribution * loss_scale
        variables = [variable.value for variable in model.trainable_weights]
        gradients = tape.gradient(scaled, variables, unconnected_gradients="zero")
        logs = {**logs, "loss": loss, "penalty": penalty}
        self.names = list(logs)
        metrics = tf.stack([tf.cast(value, tf.float32) for value in logs.values()]) / self._parts
        return metrics, [tf.convert_to_tensor(gradient) for gradient in gradients]


def _clipped_together(gradients: Gradients, limit: float, loss_scale: tf.Tensor) -> Gradients:
    """Scale the replicas' gradients so that their sum is within `limit`. Keras clips each alone."""
    summed = tf.distribute.get_replica_context().all_reduce("SUM", gradients)
    norm = tf.linalg.global_norm([gradient / loss_scale for gradient in summed])
    factor = limit / tf.maximum(norm, limit)
    return [gradient * factor for gradient in gradients]


def _overflowing_together(gradients: Gradients) -> Gradients:
    """Give every replica a NaN if any has overflowed, so that all skip the step.

    `LossScaleOptimizer` looks only at the first replica of each worker, before the sum.
    """
    is_finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(g)) for g in gradients])
    signal = tf.where(is_finite, 0.0, float("nan"))
    signal = tf.distribute.get_replica_context().all_reduce("SUM", signal)
    return [gradients[0] + signal, *gradients[1:]]
