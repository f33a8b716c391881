"""One output of a model: its shape, its last activation, and what its numbers mean."""

import dataclasses
import math
from typing import Literal

from keras import ops

from keras_sharedbasis.config.metadata import Predicts
from keras_sharedbasis.graph.signature_probes import Activation
from keras_sharedbasis.kernels.geometry import Tensor

Shape = tuple[int | None, ...]

_SMALLEST_PROBABILITY = 1e-30


@dataclasses.dataclass(frozen=True)
class Output:
    """One output of a model.

    Attributes:
        name: Its key, or the name of the layer that gives it.
        shape: Its shape, without the batch.
        activation: What the model does to it last.
        stated: What the model or its user says that it is, if either does.
    """

    name: str
    shape: Shape
    activation: Activation
    stated: Predicts | None = None

    @property
    def predicts(self) -> Predicts:
        """Whether it gives a class for the input, values, or a class for each position.

        Unless that is stated or a softmax shows it, this is the likeliest reading.
        """
        if self.stated:
            return self.stated
        if not self.is_vector:
            return "value" if self.activation == "logits" else "mask"
        return "value" if self.activation == "logits" and self.units == 1 else "class"

    @property
    def is_assumed(self) -> bool:
        """Whether `predicts` is only a guess."""
        return self.stated is None and self.activation not in ("softmax", "log_softmax")

    @property
    def is_vector(self) -> bool:
        """Whether it has one row of numbers for an input, and not one for each position."""
        return None not in self.shape and all(size == 1 for size in self.shape[:-1])

    @property
    def kind(self) -> Literal["classes", "binary", "labels", "map"]:
        """How it can score classes: one among several, one unit for two, or each label alone.

        A `"map"` cannot: it is a feature map, a mask, stated values or a choice already made.
        """
        if self.activation == "integers" or not self.is_vector or self.stated in ("value", "mask"):
            return "map"
        if self.units == 1:
            return "binary"
        return "labels" if self.activation == "sigmoid" else "classes"

    @property
    def units(self) -> int:
        return math.prod(size or 1 for size in self.shape[-1:])

    def can_be(self, predicts: Predicts) -> bool:
        """Whether its shape allows that reading."""
        if predicts == "value":
            return True
        return self.is_vector == (predicts == "class")

    def logits(self, values: Tensor) -> Tensor:
        """The values with their softmax or sigmoid undone, in float32 and in the same shape."""
        values = ops.cast(values, "float32")
        if self.activation == "softmax":
            return _log(values)
        return _log(values) - _log(1 - values) if self.activation == "sigmoid" else values

    def class_logits(self, values: Tensor) -> Tensor:
        """`(batch, classes)`. One binary unit gives two classes, of which it scores the second."""
        logits = ops.reshape(self.logits(values), (-1, self.units))
        return ops.concatenate([ops.zeros_like(logits), logits], 1) if self.units == 1 else logits


def _log(probabilities: Tensor) -> Tensor:
    return ops.log(ops.maximum(probabilities, 0) + _SMALLEST_PROBABILITY)
