"""A callback for stock `fit` that reports the task's loss apart from the penalty."""

import keras
from keras import ops

from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.penalty import orthogonality_penalty
from keras_sharedbasis.utils.errors import UserError

Logs = dict[str, float]


class PenaltyLogger(keras.callbacks.Callback):
    """Adds `penalty`, `task_loss` and `val_task_loss` to each epoch's logs.

    Keras's `loss` includes the orthogonality penalty. That of a new network can be over 100, so
    `val_loss` may keep falling while the network overfits. Monitor `val_task_loss` instead, with
    `mode="min"`, and list this callback before those that read it.

    `penalty` is the mean over the epoch's steps, as `loss` is. The task's loss is what remains
    without it and without the weights' regularisers. Losses that depend on the images, such as
    an activity regulariser's, stay in it.

    Raises:
        UserError: When training starts, if the model has `steps_per_execution` above 1.

    Example:

    >>> x = images = keras.Input((8, 8, 3))
    >>> x = CoefficientConv(2)([x, SharedBasis(4)(x)])
    >>> model = keras.Model(images, keras.layers.GlobalAveragePooling2D()(x))
    >>> model.compile("adam", "mse")
    >>> data = keras.ops.ones((4, 8, 8, 3)), keras.ops.ones((4, 2))
    >>> stop = keras.callbacks.EarlyStopping("val_task_loss", mode="min")
    >>> fit = model.fit(*data, validation_data=data, callbacks=[PenaltyLogger(), stop], verbose=0)
    >>> sorted(fit.history)
    ['loss', 'penalty', 'task_loss', 'val_loss', 'val_task_loss']
    """

    def __init__(self) -> None:
        super().__init__()
        self._is_fitting = False

    def on_train_begin(self, logs: Logs | None = None) -> None:
        if self.model.steps_per_execution != 1:
            raise UserError(
                "PenaltyLogger must see the weights before each step. Compile the model with "
                f"steps_per_execution=1, not {self.model.steps_per_execution}."
            )
        self._is_fitting = True
        self._compute = self._weight_losses
        if keras.backend.backend() == "tensorflow":
            import tensorflow as tf

            self._compute = tf.function(self._weight_losses, autograph=False)

    def on_train_end(self, logs: Logs | None = None) -> None:
        self._is_fitting = False

    def on_epoch_begin(self, epoch: int, logs: Logs | None = None) -> None:
        self._images = self._penalty_sum = self._regularizer_sum = 0.0

    def on_train_batch_begin(self, batch: int, logs: Logs | None = None) -> None:
        self._before_step = self._measure()

    def on_train_batch_end(self, batch: int, logs: Logs | None = None) -> None:
        # Keras weights each step's loss by its batch's size, which only its own mean knows.
        mean_loss = next(metric for metric in self.model.metrics if metric.name == "loss")
        images = float(ops.convert_to_numpy(mean_loss.count))
        batch_size, self._images = images - self._images, images
        penalty, regularizers = self._before_step
        self._penalty_sum += batch_size * penalty
        self._regularizer_sum += batch_size * regularizers

    def on_test_batch_begin(self, batch: int, logs: Logs | None = None) -> None:
        # Not at the epoch's end: `SwapEMAWeights` validates other weights than it trains.
        if batch == 0 and self._is_fitting:
            self._in_validation = self._measure()

    def on_epoch_end(self, epoch: int, logs: Logs | None = None) -> None:
        if logs is None or not self._images:
            return
        logs["penalty"] = self._penalty_sum / self._images
        logs["task_loss"] = logs["loss"] - logs["penalty"] - self._regularizer_sum / self._images
        if "val_loss" in logs:
            logs["val_task_loss"] = logs["val_loss"] - sum(self._in_validation)

    def _measure(self) -> list[float]:
        return ops.convert_to_numpy(self._compute()).tolist()

    def _weight_losses(self) -> Tensor:
        """The penalty, and the sum of the regularisers."""
        model, regularizers = self.model, ops.zeros((), "float32")
        for weight in model.trainable_weights:
            if weight.regularizer is not None:
                regularizers = regularizers + ops.cast(weight.regularizer(weight), "float32")
        return ops.stack([orthogonality_penalty(model), regularizers])
