"""`sharedbasis export`."""

import dataclasses
from pathlib import Path
from typing import Literal

from keras_sharedbasis.cli.model_options import ConversionOptions
from keras_sharedbasis.cli.printing import print_json
from keras_sharedbasis.config.formats import Io, Target
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import check_not_input

_HELD_OUT_IMAGES = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Export(ConversionOptions):
    """Write a model for LiteRT, ONNX Runtime or TensorFlow Serving, and check it there."""

    output: Path
    """A .tflite or .onnx file, or a folder for a SavedModel."""
    optimize: Literal["size", "latency"] = "size"
    """Store each basis once, or run fastest."""
    int8: bool = False
    """Quantise weights and activations. Needs --data."""
    weight_bits: Literal[4, 8] = 8
    """With --int8: 4 nearly halves the file. `compress` chooses the bits by layer."""
    data: str | None = None
    """Images to calibrate on: a folder, an .npz file or a TFDS name. Labels are not needed."""
    calibration_images: int = 200
    """How many of them to use. Up to 200 others measure how near the file is to the model."""
    io: Io = "float32"
    """With --int8: an integer type makes a .tflite file integer from end to end."""
    batch_size: int | None = None
    """Fix the batch, as microcontrollers and Edge TPU need. Default: any."""


def run(given: Export) -> None:
    located = given.locate(given.run)
    options = (given.optimize, given.int8, given.io, given.batch_size, given.weight_bits)
    target = Target(given.output.expanduser(), *options)
    check_not_input(target.path, *given.files_read(located), given.data)
    if given.int8 and given.data is None:
        raise UserError("--int8 needs images to calibrate on. Add --data.")
    model = given.load(located, f"sb.export(model, {str(given.output)!r})")
    from keras_sharedbasis.data.calibration import calibration_from_data
    from keras_sharedbasis.data.input_guard import guarding_inputs
    from keras_sharedbasis.deploy.checking import COMPARED_IMAGES
    from keras_sharedbasis.deploy.exporting import Exporter

    exporter, images = Exporter(model, target), None
    if given.data is not None:
        count = given.calibration_images + _HELD_OUT_IMAGES if given.int8 else COMPARED_IMAGES
        with guarding_inputs(target.path):
            images = calibration_from_data(
                given.data, given.data_dir, model, count, white_level=given.white_level
            )
    report = exporter.write(images, given.calibration_images)
    signature = exporter.signature
    if images is None and exporter.takes_images and signature.pixels_notice:
        notify(signature.pixels_notice)  # the file's metadata records a range
    if given.int8 and signature.predicts_notice:
        notify(signature.predicts_notice)  # the metric depends on it
    if given.json:
        return print_json(dataclasses.asdict(report))
    print(report)
