"""What every exporter starts from."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.formats import Io
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.graph.signature import Output, Signature, run_model

# From a float32 batch to the outputs, in the order of their names.
Runner = Callable[[np.ndarray], list[np.ndarray]]

INPUT_NAME = "images"
SIGNATURE_KEY = "keras_sharedbasis"  # of the metadata entry that holds a file's signature


@dataclasses.dataclass(frozen=True)
class Serving:
    model: keras.Model  # fused
    signature: Signature  # with its outputs named as in the file
    batch_size: int | None
    io: Io
    int8_images: Calibration | None

    @property
    def input_spec(self) -> list[tf.TensorSpec]:
        return [tf.TensorSpec((self.batch_size, *self.signature.shape), tf.float32, INPUT_NAME)]

    @functools.cached_property
    def function(self) -> tf.types.experimental.PolymorphicFunction:
        def serve(images: tf.Tensor) -> dict[str, tf.Tensor]:
            outputs = keras.tree.flatten(run_model(self.model, images))
            return {o.name: y for o, y in zip(self.signature.outputs, outputs, strict=True)}

        return tf.function(serve, input_signature=self.input_spec, autograph=False)

    @property
    def labels_text(self) -> str:
        """A line for each unit of the class output. One binary unit scores the second class."""
        names = self.signature.classes[-self.signature.require_class_output().units :]
        return "".join(" ".join(name.splitlines()) + "\n" for name in names)

    def calibration_batches(self) -> Iterator[np.ndarray]:
        assert self.int8_images is not None
        size = self.batch_size or 1
        return (filled(batch, size).astype("float32") for batch in self.int8_images.batches(size))


def with_file_names(signature: Signature) -> Signature:
    """One output is `logits`, or `features` if it is a map. Several keep the model's names."""
    first, *others = signature.outputs
    if others:
        names = [f"{o.name}_output" if o.name == INPUT_NAME else o.name for o in signature.outputs]
    else:
        names = ["logits" if len(first.shape) < 2 else "features"]
    outputs = [
        dataclasses.replace(o, name=n) for o, n in zip(signature.outputs, names, strict=True)
    ]
    return dataclasses.replace(signature, outputs=tuple(outputs))


def filled(images: np.ndarray, count: int) -> np.ndarray:
    """`count` images: these, repeated as needed."""
    return images[np.arange(count) % len(images)]


def run_in_batches(run: Runner, images: np.ndarray | Calibration, size: int) -> list[np.ndarray]:
    """The outputs for any number of images, from something that takes exactly `size`."""
    parts = (
        run(filled(images[start : start + size], size)) for start in range(0, len(images), size)
    )
    return [np.concatenate(output)[: len(images)] for output in zip(*parts, strict=True)]


@dataclasses.dataclass(frozen=True)
class Contents:
    """What can be read from an exported file without running it."""

    input_shape: tuple[int | None, ...]  # with the batch
    outputs: tuple[Output, ...]  # as the file's last operations show them
    class_names: tuple[str, ...] | None
    signature: Signature | None  # the first release stored none
