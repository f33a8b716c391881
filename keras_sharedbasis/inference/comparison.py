"""How far one model's outputs are from another's: as a loss, and as a report for the user."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.stats import binomtest

from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.inference.output_metrics import OutputMetrics, OutputTally

_TEMPERATURE = 2.0
# A projection puts most of its weight on the few likeliest classes, whose order is the answer.
_TOP_CLASSES, _TOP_CLASSES_WEIGHT = 5, 0.8


def output_distances(outputs: tuple[Output, ...], found: Any, expected: Any) -> tf.Tensor:
    """The distance between two models' outputs, as a loss that can be traced and differentiated.

    Args:
        outputs: What each output is, in the order of `keras.tree.flatten`.
        found: All that one model returns for a batch.
        expected: All that the original returns for it.

    Returns:
        One distance for each image.

    Example:
        >>> depth = Output("depth", (2, 1), "logits")
        >>> output_distances((depth,), 3 * tf.ones((1, 2, 1)), tf.ones((1, 2, 1))).numpy().tolist()
        [4.0]
    """
    terms = []
    flat = zip(outputs, keras.tree.flatten(found), keras.tree.flatten(expected), strict=True)
    for output, found_values, expected_values in flat:
        new, old = output.logits(found_values), output.logits(expected_values)
        term = _distances(output, new, old)
        if len(outputs) > 1:  # each counts alike, whatever its scale
            term /= tf.math.reduce_variance(old) + 1e-6
        terms.append(term)
    return tf.add_n(terms)


def _distances(output: Output, new: tf.Tensor, old: tf.Tensor) -> tf.Tensor:
    distances = tf.square(new - old)
    if output.kind == "classes":
        log_old, log_new = (tf.nn.log_softmax(y / _TEMPERATURE) for y in (old, new))
        divergence = tf.reduce_sum(tf.exp(log_old) * (log_old - log_new), -1)
        distances = tf.math.reduce_variance(new - old, -1) + _TEMPERATURE**2 * divergence
    return tf.reduce_mean(tf.reshape(distances, (new.shape[0], -1)), 1)


def random_projection(
    outputs: tuple[Output, ...], number: int, values: tf.Tensor, generator: tf.random.Generator
) -> tf.Tensor:
    """One output's logits, each times a random weight that is larger where it matters more.

    The covariance of its gradients says how much a change inside the model moves the output.

    Args:
        outputs: What each of the model's outputs is.
        number: The place of this one among them.
        values: This output, for a batch.
        generator: The source of the weights.

    Returns:
        A tensor shaped like `values`, whose sum is the projection.

    Example:
        >>> scores, generator = Output("scores", (3,), "logits"), tf.random.Generator.from_seed(0)
        >>> tuple(random_projection((scores,), 0, tf.ones((2, 3)), generator).shape)
        (2, 3)
    """
    output = outputs[number]
    logits = output.logits(values)
    direction = generator.normal(tf.shape(logits))
    if output.kind == "classes" or output.activation in ("softmax", "log_softmax"):
        top = tf.math.top_k(logits, min(_TOP_CLASSES, output.units)).values
        is_top = tf.cast(logits >= top[..., -1:], tf.float32)
        weights = _TOP_CLASSES_WEIGHT * is_top / tf.reduce_sum(is_top, -1, keepdims=True)
        weights += (1 - _TOP_CLASSES_WEIGHT) / output.units
        direction *= tf.sqrt(weights)
        # A shift of all the logits changes nothing.
        direction -= weights * tf.reduce_sum(direction, -1, keepdims=True)
    if len(outputs) > 1:  # each counts alike, whatever its size and scale
        size = tf.norm(direction) / len(values) ** 0.5 * tf.math.reduce_std(logits)
        direction = tf.math.divide_no_nan(direction, size)
    return logits * tf.stop_gradient(direction)


def wilson_interval(hits: np.ndarray) -> tuple[float, float]:
    """Wilson's 95% interval for a proportion.

    Args:
        hits: One boolean for each trial.

    Returns:
        The lower and the upper bound.

    Example:
        >>> [round(bound, 2) for bound in wilson_interval(np.arange(100) < 90)]
        [0.83, 0.94]
    """
    low, high = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
    return float(low), float(high)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How near a converted model is to the original. `str` gives the metrics in one line.

    Attributes:
        images: How many were compared.
        agreement: The fraction with the same top class. None if the model is no classifier.
        agreement_interval: Wilson's, at 95%.
        output_error: The root mean square error of the logits, relative to the original's. Of
            several outputs, the worst.
        largest_difference: Between any two values, as the models return them.
        outputs: The metric that suits each output.
    """

    images: int
    agreement: float | None
    agreement_interval: tuple[float, float] | None
    output_error: float
    largest_difference: float
    outputs: tuple[OutputMetrics, ...]

    def __str__(self) -> str:
        texts = []
        for output in self.outputs:
            text = str(output)
            is_class = output.predicts == "class"
            if is_class and self.agreement_interval and output.agreement == self.agreement:
                low, high = self.agreement_interval
                text += f" (95% interval {low:.1%} to {high:.1%})"
            texts.append(f'"{output.name}": {text}' if len(self.outputs) > 1 else text)
        return ", ".join(texts)

    def warnings(self, subject: str = "The result", remedy: str = "") -> list[str]:
        """What the user must be told, if the result is poor or the images could not show it.

        Args:
            subject: What to call the converted model, at the start of a sentence.
            remedy: A sentence on what to do about a poor result.

        Returns:
            Lines that start with "warning:". None for a good result.
        """

        def where(output: OutputMetrics) -> str:
            return f' in "{output.name}"' if len(self.outputs) > 1 else ""

        lines = []
        faults = [f"{output.fault}{where(output)}" for output in self.outputs if output.fault]
        if faults:
            lines.append(f"warning: {subject} {', and '.join(faults)}. {remedy}".rstrip())
        # One head of several may well be idle, as a detector's is for objects of a rare size.
        if all(output.has_one_answer for output in self.outputs):
            lines.append(
                f"warning: The original model gives all {self.images} images the same answer, so "
                "they cannot show what was lost. Use varied images, in the range that it takes."
            )
        return lines


def compare_outputs(signature: Signature, pairs: Iterable[tuple[Any, Any]]) -> Comparison:
    """Compare two models by their outputs, a batch at a time.

    Args:
        signature: The original model's.
        pairs: At least one `(expected, found)`: all that the original and the converted model
            return for the same batch, as tensors or arrays.

    Returns:
        The metrics over all the batches.

    Example:
        >>> signature = Signature("net", (4,), "float32", (Output("scores", (3,), "softmax"),))
        >>> expected = np.eye(3, dtype="float32")
        >>> comparison = compare_outputs(signature, [(expected, expected[[0, 1, 1]])])
        >>> print(comparison)
        top-1 agreement 66.7% (95% interval 20.8% to 93.9%)
        >>> comparison.warnings()
        ['warning: The result agrees with the original on only 66.7% of 3 images.']
    """
    tallies = {output: OutputTally(output) for output in signature.outputs}
    for expected, found in pairs:
        flat = keras.tree.flatten(expected), keras.tree.flatten(found)
        for tally, old, new in zip(tallies.values(), *flat, strict=True):
            tally.add(old, new)
    metrics = tuple(tally.result() for tally in tallies.values())
    agreement, interval = None, None
    if scores := signature.class_output:
        agreement = metrics[signature.outputs.index(scores)].agreement
        if agreement is not None:
            interval = wilson_interval(np.array(tallies[scores].hits))
    return Comparison(
        metrics[0].images,
        agreement,
        interval,
        float(np.max([tally.relative_error for tally in tallies.values()])),
        float(np.max([tally.largest_difference for tally in tallies.values()])),
        metrics,
    )
