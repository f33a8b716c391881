"""A `.tflite` or `.onnx` file, opened so that it can be used like the model that it came from."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.formats import check_onnx_extra, format_of
from keras_sharedbasis.config.metadata import Pixels
from keras_sharedbasis.deploy import litert, onnx_file
from keras_sharedbasis.deploy.inputs import black_and_white
from keras_sharedbasis.deploy.loaded_file import LoadedFile, Normalization
from keras_sharedbasis.deploy.serving import run_in_batches
from keras_sharedbasis.graph.signature import Output, Shape, Signature, resized_shape
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.startup import captured_native_output

# Not "caffe": a range cannot show that the channels are in BGR order.
_RANGES_THAT_A_SCALE_SHOWS: tuple[Pixels, ...] = ("0..255", "0..1", "-1..1", "torch")
_RANGE_TOLERANCE = 0.02


class ExportedModel:
    """Runs a file of ours or of another converter in its own runtime, also from a traced function.

    Args:
        path: The file.
        image_size: The side of its images, if it takes any.
        pixels: The range of real values that it takes, in place of what it shows.
        white_level: The stored value that is white, in images of more than 8 bits.

    Attributes:
        signature: What it takes and gives, as real values. The outputs are in the model's order.

    Raises:
        UserError: If the file is damaged, or its runtime cannot run it.
    """

    def __init__(
        self, path: Path, image_size: int | None, pixels: Pixels | None, white_level: float | None
    ) -> None:
        runtime = litert if format_of(path) == "litert" else onnx_file
        if runtime is onnx_file:
            check_onnx_extra("onnx", "onnxruntime")
        with _opening(path):
            self._file = file = runtime.load(path, os.cpu_count() or 1)
            self._batch_size = file.input.shape[0] or 1
            # Earlier releases did not write the outputs in the model's order.
            names = [output.name for output in file.outputs]
            self._order = [names.index(output.name) for output in file.signature.outputs]
        signature = dataclasses.replace(
            file.signature,
            name=str(path),
            batch_size=None,  # this object takes any
            shape=_sized(file.signature, image_size, path),
            dtype=file.input.real_dtype,
        )
        self._normalization: Normalization | None = None
        if signature.has_image_shape and not signature.pixels_known and pixels is None:
            pixels, self._normalization = _pixels_shown_by(file, path)
        self.signature = signature.stating(pixels=pixels, white_level=white_level)
        if None not in signature.shape:
            with _opening(path):  # a runtime prepares a file, and may refuse it, at its first run
                results = self._run(np.zeros((1, *signature.shape), signature.dtype))
            if file.is_presumed:
                outputs = tuple(map(_as_seen, self.signature.outputs, results))
                self.signature = dataclasses.replace(self.signature, outputs=outputs)

    def _run(self, images: np.ndarray) -> list[np.ndarray]:
        if self._normalization:
            mean, deviation = self._normalization
            images = (images - mean) / deviation
        results = run_in_batches(self._file, images, self._batch_size)
        return [results[place].astype("float32") for place in self._order]

    def __call__(self, images: tf.Tensor, training: bool = False) -> list[tf.Tensor]:
        outputs = self.signature.outputs
        results = tf.numpy_function(self._run, [images], [tf.float32] * len(outputs))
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
            f'Cannot run "{path}" ({first_line(error)}). If it is damaged, or needs more than one '
            "input and the runtime's own operations, export the model again."
        ) from None


def _pixels_shown_by(file: LoadedFile, path: Path) -> tuple[Pixels | None, Normalization | None]:
    """The range, if the file shows it, and what turns that into the file's own real values."""
    given = file.input
    if given.real_dtype == "int8":
        raise UserError(
            f'"{path}" takes int8 and has no scale, so nothing shows what its pixels are. '
            "Export it with a float32 or a quantised input."
        )
    if given.real_dtype != "float32":
        return "0..255", None
    stretch = None
    if given.scale:
        limits = np.iinfo(given.dtype)
        low, high = given.to_real(np.array([limits.min, limits.max]))
        for pixels in _RANGES_THAT_A_SCALE_SHOWS:
            if np.allclose(
                (low, high), black_and_white(pixels), 0, _RANGE_TOLERANCE * (high - low)
            ):
                return pixels, None
        # It was calibrated on images, so its integers are likeliest to run from black to white.
        stretch = -255 * low / (high - low), 255 / (high - low)
    if file.normalization:
        mean, deviation = file.normalization
        if file.signature.shape[-1] not in (1, 3):  # the channels come first, or there are none
            mean, deviation = mean[:, None, None], deviation[:, None, None]
        return "0..255", (mean, deviation)
    return None, stretch


def _as_seen(output: Output, values: np.ndarray) -> Output:
    """A graph may leave the number of classes open, or compute a softmax in several steps."""
    output = dataclasses.replace(output, shape=values.shape[1:])
    are_probabilities = values.min() >= 0 and abs(values.sum() - 1) < 1e-4
    if output.activation == "logits" and output.kind == "classes" and are_probabilities:
        return dataclasses.replace(output, activation="softmax")
    return output


def _sized(signature: Signature, image_size: int | None, path: Path) -> Shape:
    shape = resized_shape(signature.shape, image_size) if image_size else signature.shape
    if any(own not in (None, size) for own, size in zip(signature.shape, shape, strict=True)):
        raise UserError(f'"{path}" takes only {signature.shape}. Leave out --image-size.')
    return shape
