"""A trained classifier, in Keras or in an exported file, as scores for each image's classes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.pipeline.batches import Examples
from keras_sharedbasis.graph.signature import Output, Signature, run_model, signature_of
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
        may_give_values: Also take a model that is stated to give values, and return those.
    """

    def __init__(
        self,
        model: Any,
        strategy: tf.distribute.Strategy,
        batch_size: int,
        head: str | None = None,
        may_give_values: bool = False,
    ) -> None:
        self.signature = signature = signature_of(model).stating(head=head)
        self.output = _chosen_output(signature, may_give_values)
        self.gives_values = self.output.stated == "value"
        self.size = signature.size  # or refuse a model of any size

        def logits(images: tf.Tensor) -> tf.Tensor:
            outputs = run_model(model, signature.prepare(images))
            if not self.gives_values:
                return signature.class_logits(outputs)
            values = keras.tree.flatten(outputs)[signature.outputs.index(self.output)]
            return tf.reshape(tf.cast(values, tf.float32), (-1, self.output.units))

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
            # A logit of minus infinity is a probability of 0.
            is_infinite = np.isinf if self.gives_values else np.isposinf
            if (broken := (np.isnan(logits) | is_infinite(logits)).any(1)).any():
                raise UserError(
                    f'Model "{self.signature.name}" gives NaN or infinity for '
                    f'"{examples.name(indices[broken][0])}". Check its weights and its pixel range.'
                )
            yield indices, logits


def _chosen_output(signature: Signature, may_give_values: bool) -> Output:
    if signature.class_output:
        return signature.class_output
    values = [o for o in signature.outputs if o.is_vector and o.stated == "value"]
    candidates = [output for output in signature.outputs if output.kind != "map"]
    if may_give_values:
        candidates += values
        chosen = [output for output in candidates if signature.head in (None, output.name)]
        if len(chosen) == 1:
            return chosen[0]
    if candidates:
        names = ", ".join(f'"{output.name}"' for output in candidates)
        raise UserError(
            f'Model "{signature.name}" gives {names}. Name the output to use with --head.'
        )
    if values:
        raise UserError(
            f'Model "{signature.name}" predicts values, which have no accuracy. Use `sharedbasis '
            "predict`, or add --predicts class if they score classes."
        )
    return signature.require_class_output()
