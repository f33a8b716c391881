"""A trained classifier, in Keras or in an exported file, as scores for each image's classes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.pipeline.batches import Examples
from keras_sharedbasis.graph.signature import run_model, signature_of
from keras_sharedbasis.inference.predictor import Batch, Predictor
from keras_sharedbasis.utils.errors import UserError

# Batches of the numbers of readable images, and their logits.
Scores = Callable[[Examples], Iterator[tuple[np.ndarray, np.ndarray]]]


class Scorer:
    """Making one refuses a model that cannot name the class of an image.

    Args:
        model: A Keras model, or something that is called like one and has a `signature`.
        strategy: The devices to run on.
        batch_size: For all of them together.
        head: The output that scores the classes, where several could.
    """

    def __init__(
        self, model: Any, strategy: tf.distribute.Strategy, batch_size: int, head: str | None = None
    ) -> None:
        self.signature = signature = dataclasses.replace(signature_of(model), head=head)
        vectors = [f'"{output.name}"' for output in signature.outputs if output.kind != "map"]
        if vectors and signature.class_output is None:
            raise UserError(
                f'Model "{signature.name}" gives {", ".join(vectors)}. Name the output that '
                "scores the classes with --head."
            )
        self.output = signature.require_class_output()
        self.size = signature.size  # or refuse a model of any size

        def logits(images: tf.Tensor) -> tf.Tensor:
            return signature.class_logits(run_model(model, signature.prepare(images)))

        def forward(batch: Batch) -> tf.Tensor:
            images, count, size = batch["images"], batch["images"].shape[0], signature.batch_size
            if size is None:
                return logits(images)
            rows = np.arange(math.ceil(count / size) * size).reshape(-1, size) % count
            return tf.concat([logits(tf.gather(images, part)) for part in rows], 0)[:count]

        if signature.batch_size:
            batch_size = signature.batch_size * strategy.num_replicas_in_sync
        self._predictor = Predictor(forward, strategy, batch_size)

    def __call__(self, examples: Examples) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for indices, logits in self._predictor(examples):
            if (broken := (np.isnan(logits) | np.isposinf(logits)).any(1)).any():
                raise UserError(
                    f'Model "{self.signature.name}" gives NaN or infinity for '
                    f'"{examples.name(indices[broken][0])}". Check its weights and its pixel range.'
                )
            yield indices, logits
