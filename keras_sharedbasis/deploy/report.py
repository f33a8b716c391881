"""What an export wrote, how near it is to the model, and what an app must know to run it."""

import dataclasses

from keras_sharedbasis.deploy.loaded_file import TensorInfo
from keras_sharedbasis.deploy.micro import Operations
from keras_sharedbasis.inference.comparison import Comparison
from keras_sharedbasis.utils.console import printable


@dataclasses.dataclass(frozen=True)
class Interface:
    """What an app must know of a file. `ExportReport` describes the fields."""

    input: TensorInfo
    outputs: tuple[TensorInfo, ...]
    pixels: str | None
    resizing: str | None
    operations: Operations | None

    def lines(self) -> list[str]:
        lines = [f"Input {self.input}"]
        if self.pixels:
            lines += [f"  Pixels: {self.pixels}", f"  Resizing: {self.resizing}"]
        lines += [f"Output {output}" for output in self.outputs]
        if self.input.scale or any(output.scale for output in self.outputs):
            lines.append("An integer stands for the real value scale * (integer - zero point)")
        return lines + (self.operations.lines() if self.operations else [])


@dataclasses.dataclass(frozen=True)
class ExportReport:
    """What `export` returns. `print` shows it, and `sharedbasis export --json` has these fields.

    Attributes:
        path: The file or folder.
        bytes: Its size.
        latency_ms: The median time for one input, on this machine.
        largest_difference: From the Keras model's outputs.
        agreement: For an int8 classifier, the fraction of images with the model's top class.
        held_out_images: How many an int8 file was measured on. It was not calibrated on them.
        latency_quartiles_ms: The times between which half of the runs lay.
        comparison: For an int8 file, the metrics on those images. Each of its `outputs` has the
            `agreement`, `overlap` or `error_to_spread` that suits it.
        input: The `name`, `dtype`, `shape`, `scale` and `zero_point` of the file's input.
        outputs: The same for each output, in the order of the model and of the file.
        pixels: The real values that an image must be turned into. None for other inputs.
        resizing: How to bring an image to the input's size. None for other inputs.
        operations: For an int8 `.tflite` file, the operations that are `used`, those `in_float`,
            and those `missing_in_micro`.
        warnings: What was printed about a poor result or poor calibration images.

    Example:
        >>> import keras, tempfile
        >>> from keras_sharedbasis import export
        >>> model = keras.Sequential([keras.Input((16,)), keras.layers.Dense(2)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = export(model, f"{folder}/model.tflite", batch_size=1, verbose=False)
        >>> report.input.dtype, report.input.shape, report.outputs[0].name
        ('float32', (1, 16), 'logits')
    """

    path: str
    bytes: int
    latency_ms: float
    largest_difference: float
    agreement: float | None = None
    held_out_images: int = 0
    _: dataclasses.KW_ONLY
    latency_quartiles_ms: tuple[float, float]
    comparison: Comparison | None
    input: TensorInfo
    outputs: tuple[TensorInfo, ...]
    pixels: str | None
    resizing: str | None
    operations: Operations | None
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        low, high = self.latency_quartiles_ms
        lines = [
            f"{self.path}: size {self.bytes:,} bytes, latency {self.latency_ms:.2f} ms "
            f"(quartiles {low:.2f} to {high:.2f}), "
            f"largest difference from Keras {self.largest_difference:.2g}"
        ]
        if self.comparison:
            lines.append(
                f"On {self.held_out_images} images that were not calibrated on: {self.comparison}"
            )
        ends = (self.input, self.outputs, self.pixels, self.resizing, self.operations)
        return "\n".join(map(printable, (*lines, *Interface(*ends).lines())))
