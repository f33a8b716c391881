"""Exporting a model, and checking the file in its own runtime before it is kept."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import keras
from numpy.typing import ArrayLike

from keras_sharedbasis.config.formats import Io, Target
from keras_sharedbasis.config.metadata import Pixels
from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.deploy import checking, inputs, litert, onnx_file, refusals, saved_model
from keras_sharedbasis.deploy.four_bits.mixing import with_mixed_inputs
from keras_sharedbasis.deploy.four_bits.rounding import round_most_kernels
from keras_sharedbasis.deploy.four_bits.storage import Storage
from keras_sharedbasis.deploy.fusing import Goal, lower
from keras_sharedbasis.deploy.loaded_file import LoadedFile
from keras_sharedbasis.deploy.micro import operations_of
from keras_sharedbasis.deploy.report import ExportReport, Interface
from keras_sharedbasis.deploy.serving import Serving, with_file_names
from keras_sharedbasis.deploy.upsampling import with_resizes
from keras_sharedbasis.graph.image_inputs import takes_images
from keras_sharedbasis.graph.signature import NORMALIZATIONS, signature_of
from keras_sharedbasis.graph.signature_edits import with_float_input
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.inference.comparison import Comparison
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.layers.classifier import metadata_of
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import atomic_path
from keras_sharedbasis.utils.startup import require_tensorflow

_WRITERS = {"litert": litert, "onnx": onnx_file, "saved_model": saved_model}
_HELD_OUT_FRACTION = 0.2
_STREAMED_IMAGES = 500
_POOR_INT8_REMEDY = (
    "Check that the images are typical and in the model's range, and measure the file on labelled "
    "data, or export it as float32."
)


def export(
    model: keras.Model,
    path: str | os.PathLike[str],
    optimize: Goal = "size",
    *,
    int8: bool = False,
    weight_bits: int = 8,
    calibration_images: ArrayLike | Iterable[Any] | None = None,
    io: Io = "float32",
    batch_size: int | None = None,
    pixels: Pixels | None = None,
    verbose: bool = True,
) -> ExportReport:
    """Write a model for LiteRT (`.tflite`), ONNX (`.onnx`) or as a SavedModel (no suffix).

    The file takes what the model takes, and carries its class names. It is run in its own runtime
    and compared with the model before it replaces anything at `path`.

    Args:
        model: A model with one input: images, signals, volumes or tokens.
        path: Where to write. The suffix chooses the format.
        optimize: `"size"` stores each basis once; `"latency"` runs fastest.
        int8: Quantise weights and activations.
        weight_bits: With `int8`, 4 stores the kernels in four bits, but for depthwise ones, the
            smallest and the few most sensitive.
        calibration_images: Typical inputs, as the model takes them: an array, or an iterable of
            batches with or without labels. `int8` needs a few hundred, and holds a fifth out to
            measure how near the file is to the model.
        io: `"uint8"` or `"int8"` makes an int8 `.tflite` file integer from end to end.
        batch_size: Fix the batch, which leaves no operation on shapes. By default it is open.
        pixels: The range that the model takes, for the file's metadata, where the model does not
            show it: `"0..255"`, `"0..1"`, `"-1..1"`, `"torch"` or `"caffe"`.
        verbose: Print the report. Warnings are always printed.

    Returns:
        An `ExportReport`: the size, the latency, how near the file is to the model, and what an
        app must know about its input and outputs.

    Raises:
        UserError: If the format lacks one of the model's operations, a float32 file differs from
            the model, or `path` cannot be written or holds files that `export` did not write.

    Example:
        >>> import keras, tempfile
        >>> model = keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Conv2D(4, 3)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = export(model, f"{folder}/model.tflite", verbose=False)
        >>> report.largest_difference < 1e-3
        True
    """
    require_tensorflow("export")
    target = Target(Path(path).expanduser(), optimize, int8, io, batch_size, weight_bits)
    if int8 and calibration_images is None:
        raise UserError("int8 needs calibration_images: a few hundred typical inputs.")
    exporter = Exporter(model, target, pixels)
    images = None
    if calibration_images is not None:
        images = as_calibration(calibration_images, model, limit=_STREAMED_IMAGES, pixels=pixels)
    exporter.settle_pixels(images, verbose)
    report = exporter.write(images)
    if verbose:
        print(report)
    return report


class Exporter:
    """A model and its target. Making one refuses what can be seen to fail, before any long work."""

    def __init__(self, model: keras.Model, target: Target, pixels: Pixels | None = None) -> None:
        self._model, self._target = model, target
        self.signature = with_file_names(signature_of(model, pixels))
        is_stated = bool(pixels or metadata_of(model).pixels) and self.signature.has_image_shape
        self.takes_images = is_stated or takes_images(model, self.signature)
        self._batch_size = target.batch_size or self.signature.batch_size
        if self.signature.batch_size not in (None, self._batch_size):
            raise UserError(
                f'Model "{model.name}" takes only batches of {self.signature.batch_size}, not of '
                f"{self._batch_size}. Leave out the batch size."
            )
        if target.io != "float32" and None in self.signature.shape:
            raise UserError(
                f'Model "{model.name}" takes {self.signature.shape}, and an integer file has one '
                "size. Choose it with --image-size, or build the model for it."
            )
        if target.format == "saved_model":
            saved_model.check_replaceable(target.path, self.signature)
        refusals.check_weights(model)

    def settle_pixels(self, images: Calibration | None, verbose: bool) -> None:
        """Where the model does not show its range, take that of the inputs that it was given."""
        signature = self.signature
        if not (self.takes_images and signature.pixels_notice):
            return
        pixels: Pixels | None = None
        if images is not None:
            extremes = images.extremes()
            guesses = (dataclasses.replace(signature, pixels=name) for name in NORMALIZATIONS)
            pixels = next((g.pixels for g in guesses if inputs.fills_range(*extremes, g)), None)
        if pixels and (signature.channels == 3 or pixels not in ("torch", "caffe")):
            self.signature = dataclasses.replace(signature, pixels=pixels, pixels_known=True)
        if (verbose and pixels is None) or (images is not None and pixels != "0..255"):
            notify(
                f'The file will record that "{signature.name}" takes {self.signature.pixels} '
                "pixels, which the model does not show. If it takes others, pass pixels=."
            )

    def write(self, images: Calibration | None, calibrate_on: int | None = None) -> ExportReport:
        """`calibrate_on` is the most images that int8 may use. The others are held out."""
        target, signature, model = self._target, self.signature, self._model
        held_out, int8_images = _split(images, calibrate_on) if target.int8 else (None, None)
        samples = held_out or images or inputs.sample_inputs(model, signature)
        tolerance, writer = checking.tolerance_for(model), _WRITERS[target.format]
        with checking.true_float32(model):
            lowered = self.lowered(model)
            if target.weight_bits == 4 and int8_images is not None:
                lowered = with_mixed_inputs(lowered)
                round_most_kernels(lowered, signature, int8_images, Storage(target))
            serving = self._serving(lowered, int8_images, target.weight_bits)
            reference = checking.model_runner(model, signature)
            with atomic_path(target.path) as draft, refusals.converting(serving):
                refusals.check_no_python(serving)
                writer.write(serving, draft)
                file = writer.load(draft)
                comparison = checking.measure(file, reference, serving, samples, tolerance)
                low, median, high = checking.latency_quartiles(
                    file, samples[0], self._batch_size or 1
                )
        warnings = self._int8_warnings(images, comparison) if images and target.int8 else []
        self._notify(warnings)
        files = (target.path, *target.path.rglob("*"))
        return ExportReport(
            str(target.path),
            sum(path.stat().st_size for path in files if path.is_file()),
            median,
            comparison.largest_difference,
            comparison.agreement if held_out else None,
            len(held_out or ()),
            latency_quartiles_ms=(low, high),
            comparison=comparison if held_out else None,
            warnings=tuple(warnings),
            **vars(self.interface(file)),
        )

    def interface(self, file: LoadedFile) -> Interface:
        """Of the file that is now at the target's path."""
        target, signature = self._target, self.signature
        return Interface(
            file.input,
            file.outputs,
            inputs.pixels_of(signature) if self.takes_images else None,
            inputs.resizing_of(signature) if self.takes_images else None,
            operations_of(target.path) if target.int8 and target.format == "litert" else None,
        )

    def lowered(self, model: keras.Model) -> keras.Model:
        """The fused form of the exporter's model, or of one that stands for it."""
        target = self._target
        may_split = target.format == "litert" and not target.int8
        return lower(as_functional(model), target.optimize, may_split=may_split)

    def write_draft(
        self, lowered: keras.Model, int8_images: Calibration | None, weight_bits: int, path: Path
    ) -> LoadedFile:
        """Write a file in the target's form, for a caller that measures it itself."""
        serving = self._serving(lowered, int8_images, weight_bits)
        with refusals.converting(serving):
            refusals.check_no_python(serving)
            _WRITERS[self._target.format].write(serving, path)
            file = _WRITERS[self._target.format].load(path)
            if int8_images is not None:  # a runtime may refuse a file at its first run
                file(next(serving.calibration_batches()))
            return file

    def _serving(
        self, lowered: keras.Model, int8_images: Calibration | None, weight_bits: int
    ) -> Serving:
        target, signature = self._target, self.signature
        lowered = with_resizes(lowered)
        takes_tokens = signature.dtype in inputs.TOKEN_TYPES and not self.takes_images
        signature = dataclasses.replace(
            signature,
            dtype=signature.dtype if takes_tokens else "float32",
            batch_size=self._batch_size,
            pixels_known=signature.pixels_known and self.takes_images,
        )
        lowered = lowered if takes_tokens else with_float_input(lowered)
        return Serving(lowered, signature, self.takes_images, target.io, int8_images, weight_bits)

    def _int8_warnings(self, images: Calibration, comparison: Comparison) -> list[str]:
        known = self.signature.pixels_known and self.takes_images
        about_images = variation_warning(
            images, dataclasses.replace(self.signature, pixels_known=known)
        )
        if len(images) == 1:
            about_images = (
                "warning: One calibration image leaves none to check the int8 file on. Use a few "
                "hundred."
            )
        about_result = comparison.warnings("The int8 file", _POOR_INT8_REMEDY)
        return [about_images, *about_result] if about_images else about_result

    def _notify(self, warnings: list[str]) -> None:
        for warning in warnings:
            notify(warning)
        pixels = self.signature.pixels
        if self._target.format == "litert" and pixels in ("torch", "caffe"):
            notify(
                f"MediaPipe cannot prepare {pixels} pixels, and will refuse this file. "
                "Prepare its input yourself, or build that step into the model."
            )


def _split(
    images: Calibration | None, calibrate_on: int | None
) -> tuple[Calibration | None, Calibration | None]:
    """`(held_out, calibrated_on)`. A single image leaves none to hold out."""
    if images is None or len(images) < 2:
        return None, images
    surplus = 1 - (calibrate_on or len(images)) / len(images)
    return images.split(max(_HELD_OUT_FRACTION, surplus))
