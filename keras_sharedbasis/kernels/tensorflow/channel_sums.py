"""BN's statistics for any number of channels, and over all replicas."""

from collections.abc import Callable

import tensorflow as tf

from keras_sharedbasis.kernels.portable import Statistics
from keras_sharedbasis.kernels.tensorflow.private_api import custom_gradient


def spans_replicas(synchronized: bool) -> bool:
    return synchronized and tf.distribute.get_strategy().num_replicas_in_sync > 1


def statistics(x: tf.Tensor, synchronized: bool) -> Statistics:
    sums = _channel_sums(x)
    count = tf.cast(tf.size(x, tf.int64) // x.shape[-1], sums.dtype)
    if spans_replicas(synchronized):
        sums, count = tf.distribute.get_replica_context().all_reduce("SUM", [sums, count])
    mean = sums[0] / count
    return Statistics.of(mean, tf.maximum(sums[1] / count - tf.square(mean), 0), count)


def _row_length(x: tf.Tensor) -> tf.Tensor | int:
    return tf.shape(x)[-2] if x.ndim > 2 else 1


def _as_wide_rows(x: tf.Tensor) -> tf.Tensor:
    """One row for each line of pixels: long enough to vectorise, whatever the channel count."""
    return tf.reshape(x, (-1, _row_length(x) * x.shape[-1]))


@custom_gradient
def _channel_sums(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """Each channel's sum and sum of squares, as two rows in at least float32."""
    rows = _as_wide_rows(x)
    precise = tf.cast(rows, tf.float64 if x.dtype == tf.float64 else tf.float32)
    columns = tf.stack([tf.reduce_sum(precise, 0), tf.reduce_sum(tf.square(precise), 0)])

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        wide = tf.cast(tf.tile(upstream, (1, _row_length(x))), x.dtype)
        return tf.reshape(tf.nn.bias_add(rows * (2 * wide[1]), wide[0]), tf.shape(x))

    return tf.reduce_sum(tf.reshape(columns, (2, -1, x.shape[-1])), 1), gradient
