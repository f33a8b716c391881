"""The metric that suits one output: agreement for classes, overlap for masks, error for values."""

import collections
import dataclasses
import math
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.config.metadata import Predicts
from keras_sharedbasis.graph.signature import Output

_LOW_AGREEMENT = 0.9
_LOW_OVERLAP = 0.85
_HIGH_ERROR = 0.25
# Scores may move a good deal and keep their answers, but they may also be values after all.
_HIGH_ERROR_OF_SCORES = 0.6
_FEWEST_TO_EXPECT_VARIETY = 5
_RARE_CLASS = 0.01  # of the foreground: the overlap of fewer pixels is mostly chance
_FLOAT32_NOISE = 1e-6


@dataclasses.dataclass(frozen=True)
class OutputMetrics:
    """How near one output is to the original's.

    Attributes:
        name: The output's.
        images: How many were compared.
        predicts: Whether it gives a class, values or a mask, which decides the metric.
        agreement: For classes and labels, the fraction of images with the same top class.
        overlap: For a mask or a set of labels, the mean intersection over union of the classes
            other than the commonest, which is taken for the background.
        error_to_spread: The root mean square error, over the standard deviation of the original's
            values from image to image. At 1, a constant answer would be as good.
        has_one_answer: Whether the original gave every image the same answer.
    """

    name: str
    images: int
    predicts: Predicts
    agreement: float | None
    overlap: float | None
    error_to_spread: float
    has_one_answer: bool

    def __str__(self) -> str:
        if self.predicts == "value":
            return f"error {self.error_to_spread:.1%} of the values' spread"
        metrics = {"overlap (IoU)": self.overlap, "top-1 agreement": self.agreement}
        return ", ".join(
            f"{name} {value:.1%}" for name, value in metrics.items() if value is not None
        )

    @property
    def fault(self) -> str | None:
        """The rest of a sentence about the converted model, if this output is poor."""
        if math.isnan(self.error_to_spread):
            return "gives NaN or infinity"
        if (
            self.predicts != "value"
            and self.agreement is not None
            and self.agreement < _LOW_AGREEMENT
        ):
            return f"agrees with the original on only {self.agreement:.1%} of {self.images} images"
        if self.overlap is not None and self.overlap < _LOW_OVERLAP:
            return f"has an overlap (IoU) of only {self.overlap:.1%} with the original"
        limit = _HIGH_ERROR if self.predicts == "value" else _HIGH_ERROR_OF_SCORES
        if self.error_to_spread > limit:
            return f"is off by {self.error_to_spread:.0%} of the spread of the original's values"
        return None


class OutputTally:
    """Running sums for one output, whose size does not grow with that of the outputs seen."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self.hits: list[bool] = []  # for classes: whether each image has the same top class
        self.largest_difference = 0.0
        self._images = 0
        self._squared_error = self._squared_size = 0.0
        self._squared_logit_error = self._squared_logit_size = 0.0
        # The spread is summed about the first image's values, so that no offset costs precision.
        self._first: np.ndarray | None = None
        self._offsets, self._squared_offsets = np.zeros(()), 0.0
        self._expected: collections.Counter[int] = collections.Counter()
        self._found: collections.Counter[int] = collections.Counter()
        self._both: collections.Counter[int] = collections.Counter()
        self._first_answer: np.ndarray | None = None
        self._answers_vary = False

    def add(self, expected: Any, found: Any) -> None:
        """Count a batch of the original's values and the converted model's."""
        expected, found = (_as_array(keras.ops.cast(y, "float32")) for y in (expected, found))
        with np.errstate(invalid="ignore"):  # infinities end as NaN, which is reported
            self.largest_difference = np.abs(found - expected).max(initial=self.largest_difference)
            old, new = self._logits(expected), self._logits(found)
            self._squared_logit_error += np.square(new - old).sum()
            self._squared_logit_size += np.square(old).sum()
            if self._output.activation != "logits":  # a probability rounded to 0 has no logit
                old, new = expected.astype("float64"), found.astype("float64")
            self._add_values(old, new)
        self._images += len(old)
        output, answers = self._output, []
        if output.kind != "map":
            old, new = (_as_array(output.class_logits(y)).argmax(1) for y in (expected, found))
            self.hits += (old == new).tolist()
            answers.append(old[:, None])
        if output.kind in ("map", "labels") and output.predicts != "value":
            axis = class_axis_of(output, expected)
            old, new = (regions_of(output, y, axis) for y in (expected, found))
            self._expected.update(_counts(old))
            self._found.update(_counts(new))
            self._both.update(_counts(old[old == new]))
            answers.append(old.reshape(len(old), -1))
        if answers:
            self._add_answers(np.concatenate(answers, 1))

    def _logits(self, values: np.ndarray) -> np.ndarray:
        logits = _as_array(self._output.logits(values)).astype("float64")
        if self._output.kind == "classes":  # a shift of all the logits changes nothing
            return logits - logits.mean(-1, keepdims=True)
        return logits

    def _add_values(self, old: np.ndarray, new: np.ndarray) -> None:
        if self._first is None:
            self._first = old[0]
        self._squared_error += np.square(new - old).sum()
        self._squared_size += np.square(old).sum()
        self._offsets = self._offsets + (old - self._first).sum(0)
        self._squared_offsets += np.square(old - self._first).sum()

    def _add_answers(self, answers: np.ndarray) -> None:
        if self._first_answer is None:
            self._first_answer = answers[0]
        self._answers_vary |= bool((answers != self._first_answer).any())

    @property
    def relative_error(self) -> float:
        """The root mean square error, over the root mean square of the original's logits."""
        return float(np.sqrt(self._squared_logit_error / (self._squared_logit_size + 1e-60)))

    def result(self) -> OutputMetrics:
        """The metrics of all that has been counted."""
        spread = self._squared_offsets - np.square(self._offsets).sum() / self._images
        is_constant = bool(spread <= _FLOAT32_NOISE**2 * self._squared_size)
        # Values that never change have no spread, and leave only their size to compare with.
        error = math.sqrt(
            self._squared_error / ((self._squared_size if is_constant else spread) + 1e-60)
        )
        is_value = self._output.predicts == "value"
        has_one_answer = is_constant if is_value else not self._answers_vary
        # One linear unit is taken for a value, but may be a logit if its sign varies.
        has_classes = self.hits and (not is_value or self._answers_vary)
        return OutputMetrics(
            self._output.name,
            self._images,
            self._output.predicts,
            float(np.mean(self.hits)) if has_classes else None,
            self._overlap() if self._expected else None,
            error if math.isfinite(error) else math.nan,
            has_one_answer and self._images >= _FEWEST_TO_EXPECT_VARIETY,
        )

    def _overlap(self) -> float:
        unions = self._expected + self._found - self._both
        background, _ = self._expected.most_common(1)[0]
        del unions[background]
        if not unions:
            return 1.0
        fewest = min(_RARE_CLASS * unions.total(), max(unions.values()))
        return float(
            np.mean([self._both[n] / size for n, size in unions.items() if size >= fewest])
        )


def class_axis_of(output: Output, values: np.ndarray) -> int:
    """The last axis, unless a softmax is over the first, as with channels first."""
    if output.activation not in ("softmax", "log_softmax"):
        return -1
    probabilities = np.exp(values) if output.activation == "log_softmax" else values
    return -1 if np.allclose(probabilities.sum(-1), 1, atol=0.05) else 1


def regions_of(output: Output, values: np.ndarray, class_axis: int) -> np.ndarray:
    """The class of each position. Those of a sigmoid, or of one logit, are off and on."""
    if output.activation == "integers":
        return values.astype("int64")
    if output.activation == "sigmoid":
        return (values > 0.5).astype("int64")
    if output.activation == "logits" and output.units == 1:
        return (values > 0).astype("int64")
    return values.argmax(class_axis)


def _counts(classes: np.ndarray) -> dict[int, int]:
    values, counts = np.unique(classes, return_counts=True)
    return dict(zip(values.tolist(), counts.tolist(), strict=True))


def _as_array(values: Any) -> np.ndarray:
    return keras.ops.convert_to_numpy(values)
