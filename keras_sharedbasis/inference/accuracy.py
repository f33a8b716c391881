"""A classifier's metrics on labelled images."""

import collections
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.inference.scoring import Scores


def image_metrics(logits: Any, labels: Any) -> dict[str, tf.Tensor]:
    """Each image's cross-entropy, and whether its class is first or among the first five."""
    logits = tf.cast(logits, tf.float32)
    # A stable sort: `in_top_k` would count every class as right when the logits are all equal.
    best = tf.math.top_k(logits, min(5, logits.shape[-1])).indices
    hits = tf.cast(best == tf.cast(labels, tf.int32)[:, None], tf.float32)
    return {
        "cross_entropy": tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits),
        "top1": hits[:, 0],
        "top5": tf.reduce_sum(hits, 1),
    }


class ClassTally:
    """How many images of each class were seen, and how many of those were named rightly."""

    def __init__(self) -> None:
        self.seen: collections.Counter[int] = collections.Counter()
        self.right: collections.Counter[int] = collections.Counter()

    def add(self, labels: np.ndarray, answers: np.ndarray) -> None:
        self.seen.update(labels.tolist())
        self.right.update(labels[labels == answers].tolist())

    def recalls(self) -> dict[int, float]:
        """By label, for the classes that have images."""
        return {label: self.right[label] / count for label, count in sorted(self.seen.items())}


def measure_accuracy(
    scores: Scores,
    examples: LabelledExamples,
    observe: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> dict[str, float]:
    """Means over every readable image, and `balanced_top1`, the mean of the classes' recalls.

    `observe` is shown each batch's labels and answers.
    """
    sums: dict[str, float] = collections.defaultdict(float)
    tally = ClassTally()
    for indices, logits in scores(examples):
        labels, answers = examples.images.labels[indices].astype("int32"), logits.argmax(1)
        for name, values in image_metrics(logits, labels).items():
            sums[name] += float(values.numpy().sum(dtype="float64"))
        tally.add(labels, answers)
        if observe:
            observe(labels, answers)
    count = tally.seen.total()
    means = {name: total / count for name, total in sums.items()}
    return {"images": count, **means, "balanced_top1": statistics.fmean(tally.recalls().values())}
