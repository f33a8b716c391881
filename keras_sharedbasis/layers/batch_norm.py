"""Batch normalisation with PyTorch's statistics."""

from typing import Any

import keras
import numpy as np

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.kernels.portable import scale_and_shift
from keras_sharedbasis.layers.base import serializable

MOMENTUM = 0.9


@serializable
class BatchNorm(keras.layers.BatchNormalization):
    """`BatchNormalization` of the last axis, at any rank, with the paper's momentum and epsilon.

    As in PyTorch, the moving variance is the unbiased one.
    """

    def __init__(self, momentum: float = MOMENTUM, epsilon: float = 1e-5, **kwargs: Any) -> None:
        super().__init__(momentum=momentum, epsilon=epsilon, **kwargs)

    def call(
        self, inputs: Tensor, training: bool | None = None, mask: Tensor | None = None
    ) -> Tensor:
        affine = self.gamma, self.beta, self.epsilon
        if not (training and self.trainable):
            return kernels().normalise(inputs, self.moving_mean, self.moving_variance, *affine)
        if mask is not None:
            scale, shift = self.scale_and_shift(inputs, training, mask)
            return kernels().add_bias(inputs * keras.ops.cast(scale, inputs.dtype), shift)
        outputs, mean, variance = kernels().normalise_by_batch(inputs, *affine, self.synchronized)
        self._remember(mean, variance)
        return outputs

    def scale_and_shift(
        self, x: Tensor, training: bool | None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """What normalises `x`, for a caller that folds it into its own kernel."""
        mean, variance = self.moving_mean, self.moving_variance
        if training and self.trainable:
            if mask is None:
                seen = kernels().statistics(x, self.synchronized)
            else:
                seen = kernels().masked_statistics(x, mask, self.synchronized)
            mean, variance = seen.mean, seen.variance
            self._remember(mean, seen.unbiased_variance)
        return scale_and_shift(mean, variance, self.gamma, self.beta, self.epsilon)

    def _remember(self, mean: Tensor, variance: Tensor) -> None:
        for stored, seen in ((self.moving_mean, mean), (self.moving_variance, variance)):
            stored.assign(stored * self.momentum + seen * (1 - self.momentum))


def stored_scale_and_shift(layer: keras.layers.BatchNormalization) -> tuple[np.ndarray, np.ndarray]:
    """What any BN layer does at inference, as float64 arrays."""
    scale = (layer.moving_variance.numpy().astype("float64") + layer.epsilon) ** -0.5
    if layer.scale:
        scale = scale * layer.gamma.numpy()
    return scale, (layer.beta.numpy() if layer.center else 0) - scale * layer.moving_mean.numpy()
