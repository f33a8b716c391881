"""`sharedbasis compress`."""

import dataclasses
import signal
from pathlib import Path
from typing import Literal

from keras_sharedbasis.cli.model_options import ConversionOptions
from keras_sharedbasis.cli.printing import print_json
from keras_sharedbasis.config.formats import Io
from keras_sharedbasis.config.limits import Limits, plot_path
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.utils.errors import RunStopped
from keras_sharedbasis.utils.files import check_not_input
from keras_sharedbasis.utils.onednn import request_onednn


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compress(ConversionOptions):
    """Write the best .tflite or .onnx file within a device's limits."""

    data: str
    """A folder, a label table, an .npz file or a TFDS name. Its labels are used if it has any."""
    output: Path
    """The .tflite or .onnx file to write. A plot goes beside it."""
    max_bytes: str | None = None
    """The largest file: 500KB, 2M, or as in 50%, a part of plain int8's. A KB is 1,000 bytes."""
    max_drop: float | None = None
    """The most points of accuracy to lose. The smallest such file is written."""
    max_macs: str | None = None
    """The most multiply-accumulates for an image: 200M or 40%. Give this limit for speed."""
    max_ram: str | None = None
    """The largest arena in TFLite Micro, as in 256KiB. The file is then for microcontrollers."""
    minutes: float | None = None
    """The time for recovery, in all. 0 skips it. Default: up to 10, or 20 with --max-drop."""
    io: Io | None = None
    """An integer type gives a .tflite file for microcontrollers. Default: int8 with --max-ram."""
    batch_size: int | None = None
    """Fix the batch. Default: any, or 1 with --max-ram."""
    layout: Literal["classes", "splits", "table"] | None = None
    """How to read a folder that could be read in several ways."""
    label_column: str | None = None
    """The column of a label table that holds the class, where several could."""


def run(given: Compress) -> None:
    limits = Limits.of(
        given.max_bytes, given.max_macs, given.max_ram, given.max_drop, given.minutes
    )
    located = given.locate(given.run)
    target = limits.target(given.output.expanduser(), given.io, given.batch_size)
    outputs = (target.path, plot_path(target.path))
    for output in outputs:
        check_not_input(output, *given.files_read(located), given.data)
    request_onednn()
    model = given.load(located, f"sb.compress(model, images, {str(given.output)!r}, ...)")
    from keras_sharedbasis.compression.compress import Compression
    from keras_sharedbasis.compression.images import from_source
    from keras_sharedbasis.data.input_guard import guarding_inputs

    compression = Compression(model, target, limits)
    level = given.white_level or compression.exporter.signature.white_level
    with guarding_inputs(*outputs):
        settings = _data_settings(given, RunFolder(located[1].parent), located[1], level)
        images = from_source(settings, model, given.max_drop is not None)
    report = compression.run(images)
    if given.json:
        print_json(dataclasses.asdict(report))
    else:
        print(report)
    if report.stopped_by:
        message = f'Stopped early. The best file so far is "{given.output}".'
        raise RunStopped(message, status=128 + signal.Signals[report.stopped_by])


def _data_settings(
    given: Compress, run: RunFolder, model_file: Path, white_level: float | None
) -> TrainSettings:
    """With a run's own seed and fraction, the same images are held out as it never trained on."""
    stored = (run.stored_config() if model_file == run.model else None) or {}
    return TrainSettings(
        data=given.data,
        data_dir=given.data_dir,
        layout=given.layout,
        label_column=given.label_column,
        white_level=white_level,
        **{name: stored[name] for name in ("seed", "validation_fraction") if name in stored},
    )
