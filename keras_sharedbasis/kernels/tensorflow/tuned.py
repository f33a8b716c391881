"""Which of TensorFlow's own kernels, or of ours, stands in for each portable one."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.portable import Kernels, Statistics
from keras_sharedbasis.kernels.tensorflow import channel_sums, convolution, inference, wide_norm

# oneDNN's fused BN is up to ten times slower on channels that do not fill its vectors.
_VECTOR_CHANNELS = 16


class TunedKernels(Kernels):
    def convolve_2d(
        self, x: tf.Tensor, kernel: tf.Tensor, geometry: Geometry, batch_size: int | None = None
    ) -> tf.Tensor:
        return convolution.convolve(x, tf.convert_to_tensor(kernel), geometry, batch_size)

    def convolve_for_inference(
        self,
        x: tf.Tensor,
        kernel: keras.Variable,
        bias: keras.Variable | None,
        geometry: Geometry,
        depthwise: bool,
        as_constants: bool,
    ) -> tf.Tensor:
        return inference.convolve(x, kernel, bias, geometry, depthwise, as_constants)

    def add_bias(self, x: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
        return tf.nn.bias_add(x, tf.cast(bias, x.dtype))

    def statistics(self, x: tf.Tensor, synchronized: bool) -> Statistics:
        return channel_sums.statistics(x, synchronized)

    def normalise(
        self, x: tf.Tensor, mean: Any, variance: Any, gamma: Any, beta: Any, epsilon: float
    ) -> tf.Tensor:
        if not _is_fusable(x):
            return super().normalise(x, mean, variance, gamma, beta, epsilon)
        fused = tf.compat.v1.nn.fused_batch_norm
        return fused(x, gamma, beta, mean, variance, epsilon, is_training=False)[0]

    def normalise_by_batch(
        self, x: tf.Tensor, gamma: Any, beta: Any, epsilon: float, synchronized: bool
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        if not _is_fusable(x) or channel_sums.spans_replicas(synchronized):
            return super().normalise_by_batch(x, gamma, beta, epsilon, synchronized)
        if wide_norm.is_faster(x):
            return wide_norm.normalise(x, gamma, beta, epsilon)
        return tf.compat.v1.nn.fused_batch_norm(x, gamma, beta, epsilon=epsilon, is_training=True)

    def step_with_momentum(
        self, weight: Any, velocity: keras.Variable, gradient: tf.Tensor, rate: Any, momentum: float
    ) -> None:
        tf.raw_ops.ResourceApplyMomentum(
            var=weight.handle,
            accum=velocity.value.handle,
            lr=tf.cast(rate, weight.dtype),
            grad=tf.convert_to_tensor(gradient),  # an embedding's is sparse
            momentum=tf.constant(momentum, weight.dtype),
        )

    def run_in_parts(self, model: Callable[[tf.Tensor], Any], x: Any, output_dtypes: Any) -> Any:
        return inference.run_in_parts(model, x, output_dtypes)


def _is_fusable(x: tf.Tensor) -> bool:
    return x.ndim == 4 and x.shape[3] % _VECTOR_CHANNELS == 0 and x.dtype != tf.float64
