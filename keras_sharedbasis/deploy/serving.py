"""What every exporter starts from."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.formats import Io
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.inputs import fills_range
from keras_sharedbasis.graph.signature import Signature, run_model

# From a batch of real values to those of the outputs, in the order that the file lists them.
Runner = Callable[[np.ndarray], list[np.ndarray]]

INPUT_NAME = "images"
SIGNATURE_KEY = "keras_sharedbasis"  # of the metadata entry that holds a file's signature


@dataclasses.dataclass(frozen=True)
class Serving:
    """A model that is ready to be written.

    Attributes:
        model: The fused model.
        signature: With the file's batch size and output names, and the type of its real values.
        takes_images: False for signals, volumes and tokens, to which no pixel range applies.
        io: The type that an int8 file has in place of float32, at its input and outputs.
        int8_images: What to calibrate on, for an int8 file.
        weight_bits: With 4, the kernels that have been rounded to four bits are stored in them.
    """

    model: keras.Model
    signature: Signature
    takes_images: bool
    io: Io
    int8_images: Calibration | None
    weight_bits: int = 8

    @property
    def input_spec(self) -> list[tf.TensorSpec]:
        shape = (self.signature.batch_size, *self.signature.shape)
        return [tf.TensorSpec(shape, self.signature.dtype, INPUT_NAME)]

    @property
    def input_type(self) -> str:
        """That of the file. Tokens are never quantised."""
        return self.io if self.signature.dtype == "float32" else self.signature.dtype

    @property
    def signature_json(self) -> str:
        return dataclasses.replace(self.signature, dtype=self.input_type).to_json()

    @functools.cached_property
    def spans_pixel_range(self) -> bool:
        """Whether the input is an integer whose scale is to reach exactly from black to white."""
        if self.io == "float32" or not self.takes_images or self.int8_images is None:
            return False
        return fills_range(*self.int8_images.extremes(), self.signature)

    @functools.cached_property
    def function(self) -> tf.types.experimental.PolymorphicFunction:
        def serve(images: tf.Tensor) -> dict[str, tf.Tensor]:
            outputs = keras.tree.flatten(run_model(self.model, images))
            return {o.name: y for o, y in zip(self.signature.outputs, outputs, strict=True)}

        return tf.function(serve, input_signature=self.input_spec, autograph=False)

    def calibration_batches(self) -> Iterator[np.ndarray]:
        assert self.int8_images is not None
        size = self.signature.batch_size or 1
        for batch in self.int8_images.batches(size):
            yield filled(batch, size).astype(self.signature.dtype)


def labels_of(signature: Signature) -> bytes | None:
    """A classifier's `labels.txt`, with a line a unit. One binary unit scores the second class."""
    output = signature.class_output
    if output is None or output.predicts != "class":
        return None
    lines = (" ".join(name.splitlines()) + "\n" for name in signature.classes[-output.units :])
    return "".join(lines).encode(errors="backslashreplace")


def with_file_names(signature: Signature) -> Signature:
    """One output is `logits`, or `features` for a feature map. Several keep their names."""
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
