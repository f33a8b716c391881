"""What `compress` tried, and what it wrote."""

import dataclasses
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from keras_sharedbasis.deploy.report import Interface
from keras_sharedbasis.utils.console import format_table, printable
from keras_sharedbasis.utils.plotting import save_figure


@dataclasses.dataclass(frozen=True)
class FileReport:
    name: str
    bytes: int
    macs: int
    latency_ms: float
    ram_bytes: int | None
    score: float
    interval: tuple[float, float]
    drop: float
    drop_interval: tuple[float, float]
    is_chosen: bool


@dataclasses.dataclass(frozen=True)
class CompressReport:
    """What `compress` returns. `print` shows it, and `sharedbasis compress --json` has its fields.

    Attributes:
        path: The file.
        bytes: Its size.
        macs: Its multiply-accumulates for one input.
        latency_ms: Its median time for one input, on one thread of this machine.
        ram_bytes: The arena that it needs in TFLite Micro. None for ONNX, or an open input size.
        measure: What the scores are: `"top-1"`, or without labels `"agreement"`, and so on.
        score: The file's, on images that nothing was fitted or chosen on.
        drop: The points by which that is below the original's.
        drop_interval: At 95%, from a paired bootstrap.
        held_out_images: How many images that is.
        candidates: The original as float32, plain int8, and each file that was tried. Each has a
            `name`, the fields above from `bytes` to `drop_interval`, its score's `interval`, and
            `is_chosen`.
        bases: What shared bases gave, as a sentence.
        plot: The picture of the candidates, beside the file.
        interface: What an app must know: the `input`, `outputs`, `pixels`, `resizing` and
            `operations` of an `ExportReport`.
        warnings: Why the file, or these figures, should not be trusted. They are also printed.
        stopped_by: `"SIGINT"` or `"SIGTERM"`, if one ended the search early.

    Example:

    >>> report = compress(model, (images, labels), "model.tflite", max_drop=1)  # doctest: +SKIP
    >>> [(file.name, file.bytes) for file in report.candidates]  # doctest: +SKIP
    """

    path: str
    bytes: int
    macs: int
    latency_ms: float
    ram_bytes: int | None
    measure: str
    score: float
    drop: float
    drop_interval: tuple[float, float]
    held_out_images: int
    candidates: tuple[FileReport, ...]
    bases: str
    plot: str
    interface: Interface
    warnings: tuple[str, ...]
    stopped_by: str | None

    def __str__(self) -> str:
        header = ("file", "bytes", "MACs", "ms", "RAM", self.measure, "95% interval", "drop", "")
        rows = [
            (
                file.name,
                f"{file.bytes:,}",
                f"{file.macs:,}",
                f"{file.latency_ms:.2f}",
                "" if file.ram_bytes is None else f"{file.ram_bytes:,}",
                f"{100 * file.score:.2f}",
                "{:.1f} to {:.1f}".format(*(100 * bound for bound in file.interval)),
                f"{file.drop:.2f}",
                "chosen" if file.is_chosen else "",
            )
            for file in self.candidates
        ]
        low, high = self.drop_interval
        lines = [
            f"{self.path}: {self.bytes:,} bytes. Its drop is {self.drop:.2f} points (95% interval "
            f"{low:.2f} to {high:.2f}) on {self.held_out_images:,} images that chose nothing.",
            self.bases,
            *self.interface.lines(),
        ]
        return "\n".join([format_table(header, rows), *map(printable, lines)])


def plot_candidates(files: tuple[FileReport, ...], measure: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4.2 + len(files) / 10), layout="constrained")
    by_size, by_time = figure.subplots(1, 2, sharey=True)
    for place, file in enumerate(files):
        margins = 100 * np.abs(np.subtract(file.interval, file.score))[:, None]
        style = {"fmt": "*" if file.is_chosen else "o", "markersize": 14 if file.is_chosen else 6}
        label = file.name + (" (chosen)" if file.is_chosen else "")
        by_size.errorbar(file.bytes, 100 * file.score, margins, c=f"C{place}", label=label, **style)
        by_time.errorbar(file.latency_ms, 100 * file.score, margins, c=f"C{place}", **style)
    by_size.set(xscale="log", xlabel="File size (bytes)")
    by_size.xaxis.set_major_formatter(EngFormatter())
    by_size.xaxis.set_minor_formatter(NullFormatter())
    by_size.set_ylabel(f"{printable(measure)}, with its 95% interval", parse_math=False)
    by_time.set(xlabel="Latency (ms)", xlim=(0, 1.1 * max(file.latency_ms for file in files)))
    figure.legend(loc="outside lower center", ncols=2)
    save_figure(figure, path)
