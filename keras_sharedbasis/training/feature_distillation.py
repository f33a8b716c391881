"""A few steps that bring a preset's feature maps nearer to its baseline's. They need no labels."""

import itertools
from collections.abc import Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.graph.stages import stage_outputs
from keras_sharedbasis.training.scaled_adamw import ScaledAdamW
from keras_sharedbasis.training.schedules import short_schedule
from keras_sharedbasis.utils.console import notify, progress_bar

_LEARNING_RATE = 0.003  # as a fraction of the size of each variable's weights
_SMALLEST_SIZE = 0.01
_CHECKING_BATCHES = 8


def distil_features(
    model: keras.Model, baseline: keras.Model, batches: Iterator[np.ndarray], steps: int
) -> None:
    """Train `model` on endless `batches`, and undo that unless it helps on the first few.

    BNs use their stored statistics: those of a small batch add more error than the steps remove.
    """
    student, teacher = _with_features(model), _with_features(baseline)
    checks = list(itertools.islice(batches, _CHECKING_BATCHES))
    expected = [teacher(batch, training=False) for batch in checks]
    importances = [_importance(np.concatenate(maps)) for maps in zip(*expected, strict=True)]

    def error(found: list[tf.Tensor], wanted: list[tf.Tensor]) -> tf.Tensor:
        terms = zip(found, wanted, importances, strict=True)
        return tf.add_n([tf.reduce_mean(tf.square(a - b) * weight) for a, b, weight in terms])

    def checked_error() -> float:
        found = (student(batch, training=False) for batch in checks)
        return float(np.mean(list(map(error, found, expected)))) / len(importances)

    variables = student.trainable_weights
    optimizer = ScaledAdamW(_size, short_schedule(_LEARNING_RATE, steps), weight_decay=0.0)
    optimizer.build(variables)

    @tf.function(autograph=False)
    def take_step(images: tf.Tensor) -> None:
        wanted = teacher(images, training=False)
        with tf.GradientTape() as tape:
            loss = tf.add_n([error(student(images, training=False), wanted), *student.losses])
        values = [variable.value for variable in variables]
        optimizer.apply(tape.gradient(loss, values, unconnected_gradients="zero"), variables)

    before, first_weights = checked_error(), model.get_weights()
    for _ in progress_bar(iterable=range(steps), desc="Distilling", unit="step"):
        take_step(next(batches))
    after = checked_error()
    if after < before:
        notify(f"Distilling took the error of its feature maps from {before:.2f} to {after:.2f}.")
    else:
        model.set_weights(first_weights)


def _with_features(model: keras.Model) -> keras.Model:
    """A model that gives each stage's last feature map, and what the head reads."""
    return keras.Model(model.input, [*stage_outputs(model).values(), model.layers[-1].input])


def _importance(features: np.ndarray) -> np.ndarray:
    """Of each channel's squared error. A few channels are huge, and must not outweigh the rest."""
    variances = features.reshape(-1, features.shape[-1]).var(0)
    return 1 / (variances + np.median(variances) + 0.01 * variances.mean() + 1e-12)


def _size(variable: keras.Variable) -> float:
    return max(float(np.sqrt(np.square(variable.numpy()).mean())), _SMALLEST_SIZE)
