"""An exported file, opened so that it can be used like the model that it came from."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.formats import check_onnx_extra, format_of
from keras_sharedbasis.config.settings import Pixels
from keras_sharedbasis.deploy import litert, onnx_file
from keras_sharedbasis.deploy.serving import Contents, run_in_batches
from keras_sharedbasis.graph.signature import Signature, resized_shape
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.startup import captured_native_output


class ExportedModel:
    """Runs a `.tflite` or `.onnx` file in its own runtime, also from a traced function."""

    def __init__(
        self, path: Path, image_size: int | None, pixels: Pixels | None, white_level: float | None
    ) -> None:
        runtime = litert if format_of(path) == "litert" else onnx_file
        if runtime is onnx_file:
            check_onnx_extra("onnx", "onnxruntime")
        with _opening(path):
            contents = runtime.read(path)
            self._run = runtime.load(path, os.cpu_count() or 1)
        self._batch_size = contents.input_shape[0] or 1
        signature = contents.signature or _presumed_signature(contents, path)
        self.signature = dataclasses.replace(
            signature,
            name=str(path),
            batch_size=None,  # this object takes any
            shape=_sized(signature, image_size, path),
            outputs=tuple(sorted(signature.outputs, key=lambda output: output.name)),
        ).stating(pixels=pixels, white_level=white_level)
        if None not in self.signature.shape:
            with _opening(path):  # a runtime prepares a file, and may refuse it, at its first run
                self._run(np.zeros((self._batch_size, *self.signature.shape), "float32"))

    def __call__(self, images: Any, training: bool = False) -> list[tf.Tensor]:
        def run(batch: np.ndarray) -> list[np.ndarray]:
            return [y.astype("float32") for y in run_in_batches(self._run, batch, self._batch_size)]

        outputs = self.signature.outputs
        results = tf.numpy_function(run, [images], [tf.float32] * len(outputs))
        return [
            tf.ensure_shape(result, (images.shape[0], *output.shape))
            for result, output in zip(tf.nest.flatten(results), outputs, strict=True)
        ]


@contextlib.contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        with captured_native_output():
            yield
    except OSError:
        raise
    except Exception as error:  # damaged bytes can make a parser raise nearly anything
        raise UserError(
            f'Cannot run "{path}" ({first_line(error)}). If it is damaged, or was not written by '
            "`sharedbasis export`, export the model again."
        ) from None


def _presumed_signature(contents: Contents, path: Path) -> Signature:
    notify(
        f'"{path}" does not record how photos are cropped for it: using their whole short side. '
        "Export the model again to record that."
    )
    signature = Signature(
        str(path), contents.input_shape[1:], "float32", contents.outputs, pixels_known=False
    )
    scores, names = signature.class_output, contents.class_names
    fits = scores and names and len(names) == len(signature.classes)
    return dataclasses.replace(signature, class_names=names) if fits else signature


def _sized(signature: Signature, image_size: int | None, path: Path) -> tuple[int | None, ...]:
    shape = resized_shape(signature.shape, image_size) if image_size else signature.shape
    if any(own not in (None, size) for own, size in zip(signature.shape, shape, strict=True)):
        raise UserError(f'"{path}" takes only {signature.shape}. Leave out --image-size.')
    return shape
