"""A model's score on held-out images, by the measure that suits it or by the user's own."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.serving import Runner, run_in_batches
from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.inference.comparison import compare_outputs, wilson_interval
from keras_sharedbasis.inference.output_metrics import class_axis_of, regions_of
from keras_sharedbasis.utils.errors import UserError, first_line

Metric = Callable[[Any, Any], float]
Outputs = list[np.ndarray]
Score = Callable[[np.ndarray], float]  # of the images with these numbers

_RESAMPLES = 200


@dataclasses.dataclass(frozen=True)
class Scores:
    """As fractions, but for the drop, which is in points. The intervals are at 95%."""

    score: float
    interval: tuple[float, float]
    drop: float
    drop_interval: tuple[float, float]


def outputs_of(run: Runner, images: Calibration, batch_size: int | None) -> Outputs:
    return run_in_batches(run, images, batch_size or 1)


class Scorer:
    """Scores outputs against the images' labels, or without any, against the original's outputs.

    Args:
        signature: The original's.
        images: With labels as `checked_labels` gives them, or with none.
        original: Its outputs for those images.
        metric: The user's own.
    """

    def __init__(
        self, signature: Signature, images: Calibration, original: Outputs, metric: Metric | None
    ) -> None:
        self._signature, self._original, self._metric = signature, original, metric
        self.images, self._labels = images, images.labels
        self._all = np.arange(len(images))
        self._of_original = self._score_of(original)
        self.original_score = self._of_original(self._all)

    @property
    def measure(self) -> str:
        """What the score is called."""
        if self._metric:
            return getattr(self._metric, "__name__", "metric").strip("<>")
        names = dict.fromkeys(self._name_for(output) for output in self._signature.outputs)
        return next(iter(names)) if len(names) == 1 else f"the least of {' and '.join(names)}"

    def _name_for(self, output: Output) -> str:
        if names_one_class(output):
            return "agreement" if self._labels is None else "top-1"
        return "1 - error/spread" if output.predicts == "value" else "IoU"

    def drop(self, outputs: Outputs) -> float:
        return round(100 * (self.original_score - self._score_of(outputs)(self._all)), 9)

    def distance(self, outputs: Outputs) -> float:
        """From the original's outputs. It tells files apart on far fewer images than a score."""
        comparison = compare_outputs(self._signature, [(self._original, outputs)])
        return sum(output.error_to_spread for output in comparison.outputs)

    def scores(self, outputs: Outputs) -> Scores:
        """The drop's interval is from a paired bootstrap."""
        score_of, count = self._score_of(outputs), len(self._all)
        samples = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
        found = np.array([score_of(rows) for rows in samples])
        drops = 100 * (np.array([self._of_original(rows) for rows in samples]) - found)
        score, drop = score_of(self._all), self.drop(outputs)
        low, high = np.quantile(found, (0.025, 0.975)).tolist()
        least, most = np.quantile(drops, (0.025, 0.975)).tolist()
        if self.measure in ("top-1", "agreement"):
            low, high = wilson_interval(self._all < round(score * count))
        # No resampling shows a fault that none of the images met: hence the rule of three.
        margin = 0 if outputs is self._original else min(300 / count, 100)
        return Scores(score, (low, high), drop, (least, max(most, drop + margin)))

    def original_scores(self) -> Scores:
        return self.scores(self._original)

    def _score_of(self, outputs: Outputs) -> Score:
        if self._metric:
            return lambda rows: self._own_metric(outputs, rows)
        triples = zip(self._signature.outputs, self._original, outputs, strict=True)
        each = [self._score_of_one(*triple) for triple in triples]
        return lambda rows: min(score(rows) for score in each)

    def _score_of_one(self, output: Output, original: np.ndarray, found: np.ndarray) -> Score:
        labels = self._labels
        if names_one_class(output):
            expected = _classes(output, original) if labels is None else labels
            hits = _classes(output, found) == expected
            return lambda rows: float(hits[rows].mean())
        if output.predicts == "value":
            return _closeness(original if labels is None else labels, found)
        axis = class_axis_of(output, original)
        expected = regions_of(output, original, axis) if labels is None else labels
        return _overlap(expected, regions_of(output, found, axis))

    def _own_metric(self, outputs: Outputs, rows: np.ndarray) -> float:
        def chosen(arrays: Sequence[np.ndarray]) -> Any:
            return arrays[0][rows] if len(arrays) == 1 else [array[rows] for array in arrays]

        assert self._metric
        expected = self._original if self._labels is None else [self._labels]
        result = self._metric(chosen(expected), chosen(outputs))
        try:
            score = float(keras.ops.convert_to_numpy(result).mean())
        except (TypeError, ValueError) as error:
            raise UserError(f"metric must return a number ({first_line(error)}).") from None
        if rows is self._all and not math.isfinite(score):
            raise UserError(f"metric must return a finite number, not {score}.")
        return score


def names_one_class(output: Output) -> bool:
    return output.predicts == "class" and output.kind in ("classes", "binary")


def checked_labels(labels: np.ndarray, signature: Signature, sample: Outputs) -> np.ndarray | None:
    """As a class, a class for each position, or values in the output's shape.

    None for a model of several outputs. `sample` is what it gives for any images.
    """
    if len(signature.outputs) > 1:
        return None
    (output,), (given,) = signature.outputs, sample
    if output.predicts == "value":
        shape, classes = given.shape[1:], None
    elif names_one_class(output):
        shape, classes = (), max(output.units, 2)
    else:
        shape = regions_of(output, given, class_axis_of(output, given)).shape[1:]
        classes = (
            None if output.activation == "integers" else max(given[0].size // math.prod(shape), 2)
        )
    if classes and labels.shape[1:] == given.shape[1:] and labels[0].size > math.prod(shape):
        labels = labels.argmax(class_axis_of(output, given))  # they are one-hot
    if labels[0].size != math.prod(shape):
        raise UserError(
            f'Labels of shape {labels.shape[1:]} do not suit the output "{output.name}", of shape '
            f"{given.shape[1:]}. Give others, a metric that reads them, or the images alone."
        )
    labels = labels.reshape(-1, *shape)
    if classes and not np.isin(labels, range(classes)).all():
        raise UserError(
            f'The labels range from {labels.min():g} to {labels.max():g}, but "{output.name}" has '
            f"the classes 0 to {classes - 1}. Number them so, or give a metric that reads them."
        )
    return labels.astype("int32") if classes else labels


def _classes(output: Output, values: np.ndarray) -> np.ndarray:
    return keras.ops.convert_to_numpy(output.class_logits(values)).argmax(1)


def _closeness(expected: np.ndarray, found: np.ndarray) -> Score:
    """1 less the root mean square error, over the spread of the values from image to image."""
    expected, found = (
        values.reshape(len(values), -1).astype("float64") for values in (expected, found)
    )
    errors = np.square(found - expected).mean(1)
    spread = math.sqrt(expected.var(0).mean() or np.square(expected).mean() or 1)
    return lambda rows: 1 - math.sqrt(errors[rows].mean()) / spread


def _overlap(expected: np.ndarray, found: np.ndarray) -> Score:
    """The mean IoU of the expected classes, but for the commonest, which is the background."""
    expected, found = (regions.reshape(len(regions), -1) for regions in (expected, found))
    classes, counts = np.unique(expected, return_counts=True)
    classes = np.delete(classes, counts.argmax()) if len(classes) > 1 else classes
    both = np.transpose([((expected == c) & (found == c)).sum(1) for c in classes])
    either = np.transpose([((expected == c) | (found == c)).sum(1) for c in classes])

    def score(rows: np.ndarray) -> float:
        unions = either[rows].sum(0)
        overlaps = both[rows].sum(0)[unions > 0] / unions[unions > 0]
        return float(overlaps.mean()) if len(overlaps) else 1.0

    return score
