"""How much gradient reaches each basis during training."""

import itertools
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.startup import require_tensorflow


class GradientFlow(keras.callbacks.Callback):
    """Records the mean and the largest |gradient| of each basis during `fit`.

    Every few steps it differentiates the model's loss, penalty included, on the next batch of
    `images`. That changes nothing in the model, so training goes as it would without it.

    Args:
        images: Training images, as an array.
        labels: Their labels.
        every: The number of steps between measurements.
        batch_size: The number of images in a measurement.

    Attributes:
        steps: The steps after which it measured.
        mean: By the name of each basis, its mean |gradient| at those steps.
        largest: The same for its largest |gradient|.

    Raises:
        UserError: If the backend is not TensorFlow, or the model has no trainable basis.

    Example:

    >>> x = keras.Input((4,))
    >>> model = keras.Model(x, CoefficientConv(2)([x, SharedBasis(3, name="basis")(x)]))
    >>> model.compile("sgd", "mse")
    >>> inputs, targets = np.eye(4), np.ones((4, 2))
    >>> flow = GradientFlow(inputs, targets, every=2)
    >>> _ = model.fit(inputs, targets, epochs=3, verbose=0, callbacks=[flow])
    >>> flow.steps, len(flow.mean["basis"])
    ([1, 3], 2)
    """

    def __init__(
        self, images: np.ndarray, labels: np.ndarray, every: int = 10, batch_size: int = 32
    ) -> None:
        super().__init__()
        require_tensorflow("GradientFlow")
        check_integer("every", every, 1)
        check_integer("batch_size", batch_size, 1)
        self._images, self._labels = np.asarray(images), np.asarray(labels)
        self._every, self._batch_size, self._step = every, batch_size, 0
        self._starts = itertools.cycle(range(0, max(len(images) - batch_size + 1, 1), batch_size))
        self.steps: list[int] = []
        self.mean: dict[str, list[float]] = {}
        self.largest: dict[str, list[float]] = {}

    def on_train_begin(self, logs: Any = None) -> None:
        layers = all_layers(self.model)
        self._bases = [
            layer for layer in layers if isinstance(layer, SharedBasis) and layer.trainable
        ]
        if not self._bases:
            raise UserError(f'Model "{self.model.name}" has no trainable basis to watch.')
        self._gradients = tf.function(self._differentiate, autograph=False)

    def _differentiate(self, images: tf.Tensor, labels: tf.Tensor) -> list[tf.Tensor]:
        # In this scope, BN statistics and random states are updated in copies.
        with keras.StatelessScope(collect_losses=True), tf.GradientTape() as tape:
            loss = self.model.compute_loss(images, labels, self.model(images, training=True))
        return tape.gradient(loss, [basis.kernel.value for basis in self._bases], None, "zero")

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._step += 1
        if (self._step - 1) % self._every:
            return
        chosen = slice(start := next(self._starts), start + self._batch_size)
        gradients = self._gradients(
            tf.constant(self._images[chosen], tf.float32), self._labels[chosen]
        )
        self.steps.append(self._step)
        for basis, gradient in zip(self._bases, gradients, strict=True):
            self.mean.setdefault(basis.name, []).append(float(np.abs(gradient).mean()))
            self.largest.setdefault(basis.name, []).append(float(np.abs(gradient).max()))

    def plot(self, axes: Axes | None = None) -> Figure | SubFigure:
        """Draw the mean (solid) and the largest (dotted) against the step.

        Args:
            axes: Where to draw. By default, in a new figure.

        Returns:
            The figure.
        """
        axes = axes or Figure(layout="constrained").subplots()
        for name in sorted(self.mean):
            (line,) = axes.semilogy(self.steps, self.mean[name], label=name)
            axes.semilogy(self.steps, self.largest[name], ":", color=line.get_color())
        axes.set(xlabel="Step", ylabel="|gradient|: mean, and largest (dotted)")
        axes.legend(fontsize=8)
        return axes.figure
