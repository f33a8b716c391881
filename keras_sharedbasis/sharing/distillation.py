"""Training a converted model to give the original's outputs, on unlabelled images."""

import dataclasses
import math
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.fusing import fuse
from keras_sharedbasis.factorization.teacher import TeacherEvaluator
from keras_sharedbasis.graph.signature import Signature, run_model
from keras_sharedbasis.graph.steps import Graph
from keras_sharedbasis.inference.comparison import output_distances
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.sharing.whitened_adam import WhitenedAdam
from keras_sharedbasis.utils.console import progress_bar
from keras_sharedbasis.utils.signals import catching_signals

# Each step is relative to the size of a layer's outputs, so one value suits any trained network.
_LEARNING_RATE = 2.5e-3
_WARM_UP = 0.05
_BACKOFF = 0.3  # scales the learning rate when the model is found worse than it began
_EVALUATIONS = (0.1, 0.25, 0.5, 0.75, 1.0)  # the fractions of the run after which it is measured
_LABEL_WEIGHT = 0.5
_SMALLEST_VIEW = 0.6  # of each side


@dataclasses.dataclass(frozen=True)
class Distillation:
    steps: int
    kept_step: int  # 0 if no state was better than the first
    minutes: float
    stopped_by: str | None = None  # "SIGINT" or "SIGTERM", if one ended it early


@dataclasses.dataclass(frozen=True)
class Effort:
    """Distillation ends at either limit. 0 and None set none."""

    epochs: int
    minutes: float | None
    batch_size: int = 8

    def part(self, fraction: float) -> "Effort":
        minutes = self.minutes and fraction * self.minutes
        return Effort(math.ceil(fraction * self.epochs), minutes, self.batch_size)


def distill(
    student: keras.Model,
    optimizer: WhitenedAdam,
    evaluator: TeacherEvaluator,
    images: Calibration,
    effort: Effort,
) -> Distillation:
    """Train until either limit is reached, and keep the state that `evaluator` favours.

    Ctrl-C or SIGTERM ends it early, with the best state so far. BN keeps its stored statistics.
    The time covers the evaluations too. The labels of `images`, if it has any, must be classes.
    """
    start, size = time.monotonic(), min(effort.batch_size, len(images))
    most_steps, minutes = effort.epochs * math.ceil(len(images) / size) or math.inf, effort.minutes
    best = _Best(optimizer.variables, evaluator.losses(student))
    check_seconds = time.monotonic() - start
    step = _make_step(student, optimizer, evaluator)
    begun = time.monotonic()
    seconds = 60 * minutes - (begun - start) - check_seconds if minutes else math.inf
    steps, progress, due = 0, 0.0 if seconds > 0 else 1.0, list(_EVALUATIONS)
    batches, learning_rate = _shuffled(images, size), _LEARNING_RATE
    with catching_signals() as stop, progress_bar(total=100, desc="Distilling", unit="%") as bar:
        while progress < 1:
            step(*next(batches), tf.constant(learning_rate * _schedule(progress, steps)))
            steps += 1
            progress = min(max(steps / most_steps, (time.monotonic() - begun) / seconds), 1)
            if stop:
                progress = 1
            bar.update(int(100 * progress) - bar.n)
            if progress >= due[0]:
                due = [fraction for fraction in due if fraction > progress]
                best.offer(losses := evaluator.losses(student), steps)
                if not losses.mean() < best.first_losses.mean():
                    best.restore()
                    learning_rate *= _BACKOFF
    best.restore()
    stopped_by = signal.Signals(stop.signal).name if stop else None
    return Distillation(steps, best.step, (time.monotonic() - start) / 60, stopped_by)


class _Best:
    """The best state so far. One that beats the first by no more than chance does not count."""

    def __init__(self, variables: list[keras.Variable], losses: np.ndarray) -> None:
        self._variables, self.first_losses = variables, losses
        self._keep(losses, 0)

    def offer(self, losses: np.ndarray, step: int) -> None:
        gains = self.first_losses - losses
        if losses.mean() < self._loss and gains.mean() > gains.std() / len(gains) ** 0.5:
            self._keep(losses, step)

    def restore(self) -> None:
        for variable, value in zip(self._variables, self._state, strict=True):
            variable.assign(value)

    def _keep(self, losses: np.ndarray, step: int) -> None:
        self._loss, self.step = losses.mean(), step
        self._state = [variable.numpy() for variable in self._variables]


def _schedule(progress: float, steps: int) -> float:
    """A warm-up and then a cosine, in the fraction of the run that has passed."""
    warm_up = min(max(progress / _WARM_UP, (steps + 1) / 100), (steps + 1) / 10, 1)
    return warm_up * (1 + math.cos(math.pi * progress)) / 2


def _shuffled(images: Calibration, size: int) -> Iterator[tuple[tf.Tensor, tf.Tensor | None]]:
    rng = np.random.default_rng(0)
    while True:
        order = rng.permutation(len(images))
        for start in range(0, len(order) - size + 1, size):
            batch = images.subset(order[start : start + size])
            yield tf.constant(batch[:]), None if batch.labels is None else tf.constant(batch.labels)


def _make_step(
    student: keras.Model, optimizer: WhitenedAdam, evaluator: TeacherEvaluator
) -> Callable[[tf.Tensor, tf.Tensor | None, tf.Tensor], None]:
    teacher, signature = evaluator.teacher, evaluator.signature
    pooled, head = _pooled_head(teacher)
    watched, fused_teacher = (_with_input_of(model, pooled) for model in (student, teacher))
    fused_teacher = fuse(fused_teacher)
    bases = [a for a in student.layers if isinstance(a, SharedBasis) and a.ortho_weight]
    random, count = tf.random.Generator.from_seed(0), len(signature.outputs)

    @tf.function(autograph=False)
    def step(batch: tf.Tensor, labels: tf.Tensor | None, learning_rate: tf.Tensor) -> None:
        batch, is_flipped = _augment(batch, signature, random)
        expected = keras.tree.flatten(run_model(fused_teacher, batch))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(sources := [variable.value for variable in optimizer.variables])
            found = keras.tree.flatten(run_model(watched, batch))
            loss = tf.reduce_mean(
                output_distances(signature.outputs, found[:count], expected[:count])
            )
            if pooled:
                loss += tf.reduce_mean(tf.square((found[-1] - expected[-1]) @ head))
            if labels is not None:  # which a flip may make wrong, as of a letter
                logits = signature.class_logits(found[:count])
                errors = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)
                loss += _LABEL_WEIGHT * tf.reduce_mean(tf.where(is_flipped, 0.0, errors))
            loss += sum(basis.penalty() for basis in bases)
        optimizer.apply(tape.gradient(loss, sources, unconnected_gradients="zero"), learning_rate)

    return step


def _pooled_head(teacher: keras.Model) -> tuple[str | None, Any]:
    """The name of a pooling layer that feeds the last `Dense`, and that layer's kernel.

    The kernel scores each position of the pooled map, which tells far more than the mean does.
    """
    steps = [s for s in Graph(teacher).steps if isinstance(s.operation, layers.Dense)]
    source = steps[-1].inputs[0].producer if steps else None
    while source is not None and isinstance(source.operation, layers.Dropout):
        source = source.inputs[0].producer
    pool: Any = source and source.operation
    is_pool = type(pool) is layers.GlobalAveragePooling2D and pool.data_format == "channels_last"
    if not is_pool or steps[-1].operation.quantization_mode:
        return None, None
    kernel = np.asarray(steps[-1].operation.kernel)
    kernel = kernel - kernel.mean(1, keepdims=True) if kernel.shape[1] > 1 else kernel
    return pool.name, tf.constant(kernel)


def _with_input_of(model: keras.Model, layer: str | None) -> keras.Model:
    maps = [] if layer is None else [model.get_layer(layer).input]
    return keras.Model(model.input, [*model.outputs, *maps])


def _augment(
    batch: tf.Tensor, signature: Signature, random: tf.random.Generator
) -> tuple[tf.Tensor, tf.Tensor]:
    """Other views, and which half is flipped. The teacher labels them, so any view is a fair one.

    Half are enlarged crops. The others are only shifted, and so stay as sharp as real inputs.
    """
    if not (signature.has_image_shape and batch.shape.rank == 4 and batch.shape[3] in (1, 3)):
        return batch, tf.zeros(batch.shape[0], tf.bool)
    count, size = batch.shape[0], np.array(batch.shape[1:3])
    sides = random.uniform((count // 2, 1), _SMALLEST_VIEW, 1.0)
    starts = random.uniform((count // 2, 2)) * (1 - sides)
    boxes = tf.concat([starts, starts + sides], 1)
    crops = tf.image.crop_and_resize(batch, boxes, tf.range(count // 2), size)
    shifts = tf.cast(tf.round(random.uniform((2,), -1, 1) * (size // 8)), tf.int32)
    views = tf.concat(
        [tf.cast(crops, batch.dtype), tf.roll(batch[count // 2 :], shifts, (1, 2))], 0
    )
    is_flipped = random.uniform((count, 1, 1, 1)) < 0.5
    return tf.where(is_flipped, views[:, :, ::-1], views), is_flipped[:, 0, 0, 0]
