"""What every exporter starts from."""

import dataclasses
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

Runner = Callable[[np.ndarray], list[np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Serving:
    model: keras.Model  # fused
    class_names: list[str]
    int8_images: np.ndarray | None

    @property
    def signature(self) -> list[tf.TensorSpec]:
        return [tf.TensorSpec((None, *self.model.inputs[0].shape[1:]), tf.float32, "images")]

    @property
    def output_names(self) -> list[str]:
        count = len(self.model.outputs)
        if count == 1:
            return ["logits" if len(self.model.outputs[0].shape) == 2 else "features"]
        return [f"output_{index:02}" for index in range(count)]

    @property
    def labels_text(self) -> str:
        """One class on each line."""
        return "".join(" ".join(name.splitlines()) + "\n" for name in self.class_names)

    def function(self) -> tf.types.experimental.PolymorphicFunction:
        def serve(images: tf.Tensor) -> dict[str, tf.Tensor]:
            outputs = keras.tree.flatten(self.model(images, training=False))
            return dict(zip(self.output_names, outputs, strict=True))

        return tf.function(serve, input_signature=self.signature, autograph=False)
