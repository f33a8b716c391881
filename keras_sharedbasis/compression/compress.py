"""`compress`: check the limits, choose a file, and report on it."""

import dataclasses
import math
import os
import signal
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.compression import refusals
from keras_sharedbasis.compression.choosing import Ceilings, Chooser
from keras_sharedbasis.compression.drafts import Draft, Drafts
from keras_sharedbasis.compression.images import Images, from_python
from keras_sharedbasis.compression.report import CompressReport, FileReport, plot_candidates
from keras_sharedbasis.compression.scoring import (
    Metric,
    Scorer,
    checked_labels,
    names_one_class,
    outputs_of,
)
from keras_sharedbasis.config.formats import Io, Target
from keras_sharedbasis.config.limits import Limits, Size, plot_path
from keras_sharedbasis.data.calibration import Calibration, batch_size_for
from keras_sharedbasis.deploy import checking
from keras_sharedbasis.deploy.exporting import Exporter
from keras_sharedbasis.deploy.four_bits.storage import Storage
from keras_sharedbasis.factorization.analysis import check_is_model
from keras_sharedbasis.inference.comparison import compare_outputs
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.sharing.distillation import Effort
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.scratch import scratch_folder
from keras_sharedbasis.utils.signals import catching_signals
from keras_sharedbasis.utils.startup import require_tensorflow

_DEFAULT_EFFORT = Effort(epochs=20, minutes=10)
_LARGEST_BATCH = 32
_NEAR_CHANCE = 1.25  # times the accuracy of guessing
_TIMING_ROUNDS = 3
_REMEDY = "Allow more bytes or more minutes."


def compress(
    model: keras.Model,
    data: Any,
    path: str | os.PathLike[str],
    *,
    max_bytes: Size = None,
    max_drop: float | None = None,
    max_macs: Size = None,
    max_ram: Size = None,
    minutes: float | None = None,
    metric: Metric | None = None,
    io: Io | None = None,
    batch_size: int | None = None,
    verbose: bool = True,
) -> CompressReport:
    """Write the best `.tflite` or `.onnx` file of a trained model within a device's limits.

    It chooses each layer's rank, its basis and its bits, and then distils the result from the
    model, which is left untouched. Each file that it tries is run in its own runtime. The best so
    far is always at `path`, and Ctrl-C or SIGTERM ends the search with it.

    A size is a count, or text such as `"500KB"`, `"256KiB"` or `"2M"`. `"50%"` or `0.5` is a
    fraction of what the model takes as plain int8.

    Args:
        model: Any built model with one input.
        data: Typical inputs, as in `share`: a thousand or more for `max_drop`. Labels are used if
            it has them, as in `(images, labels)` or a dataset of such pairs. A quarter is held
            out, or 40% for `max_drop`, so it is best if the model was not trained on them.
        path: Where to write. A plot of the candidates goes beside it, with `.png` added.
        max_bytes: The most that the file may have.
        max_drop: The most points that the score may lose. The smallest such file is written.
        max_macs: The most multiply-accumulates for one input. Give this limit for speed.
        max_ram: The largest arena that the file may need in TFLite Micro. The default is then an
            integer file for one input at a time.
        minutes: The time for recovery, in all. 0 skips it. The default is 10, or less if 20 passes
            over the images take less. With `max_drop` it is twice that, for three files.
        metric: `metric(expected, outputs)` scores arrays of outputs, higher for better, against
            the labels or else the model's outputs. A point is 0.01 of it. The default is top-1
            accuracy, IoU for masks, and 1 less the relative error for values.
        io: As in `export`. An integer type gives a file for microcontrollers.
        batch_size: As in `export`.
        verbose: Print the report. Progress and warnings are always printed.

    Returns:
        A `CompressReport`: the size, speed, RAM and score of the file and of each alternative.

    Raises:
        UserError: If a limit cannot be met. It names the nearest that can.

    Example:

    >>> train = load_data("photos", image_size=160, batch_size=32)  # doctest: +SKIP
    >>> compress(model, train, "model.tflite", max_bytes="1MB", max_macs="40%")  # doctest: +SKIP
    """
    require_tensorflow("compress")
    limits = Limits.of(max_bytes, max_macs, max_ram, max_drop, minutes)
    target = limits.target(Path(path).expanduser(), io, batch_size)
    check_is_model(model)
    if metric is not None and not callable(metric):
        raise UserError(f"metric must be a function of (expected, outputs), not {metric!r}.")
    compression = Compression(model, target, limits, metric)
    images = from_python(data, model, compression.exporter.signature, max_drop is not None)
    compression.exporter.settle_pixels(images.fitting, verbose)
    report = compression.run(images)
    if verbose:
        print(report)
    return report


class Compression:
    """Making one refuses a model that cannot be exported."""

    def __init__(
        self, model: keras.Model, target: Target, limits: Limits, metric: Metric | None = None
    ) -> None:
        self._model, self._target, self._limits, self._metric = model, target, limits, metric
        self.exporter = Exporter(model, target)
        self._warnings: list[str] = []

    def run(self, images: Images) -> CompressReport:
        signature = self.exporter.signature
        if signature.predicts_notice and not self._metric:
            notify(signature.predicts_notice)
        self._warn(variation_warning(images.fitting, signature))
        with scratch_folder() as folder:
            images, scorer = self._with_usable_labels(images)
            storage = Storage(self._target, for_speed=self._limits.max_macs is not None)
            drafts = Drafts(self._model, self.exporter, storage, images, folder)
            ceilings = self._checked_ceilings(drafts, folder)
            with catching_signals() as stop:
                chooser = Chooser(drafts, scorer, ceilings, self._target.path, stop)
                best = chooser.choose(self._effort(images))
            stopped_by = signal.Signals(stop.signal).name if stop else None
            files = [drafts.original(), *chooser.drops]
            return self._report(files, best, _bases(best, drafts), images.reporting, stopped_by)

    def _warn(self, warning: str | None) -> None:
        if warning:
            notify(warning)
            self._warnings.append(warning)

    def _outputs(self, images: Calibration) -> list[np.ndarray]:
        run = checking.model_runner(self._model, self.exporter.signature)
        with checking.true_float32(self._model):
            return outputs_of(run, images, min(batch_size_for(images.shape[1:]), len(images)))

    def _with_usable_labels(self, images: Images) -> tuple[Images, Scorer]:
        """Also the scorer of the images to choose on. Only classes are kept to train with."""
        signature, original = self.exporter.signature, self._outputs(images.choosing)

        def relabelled(part: Calibration, keeps_labels: bool) -> Calibration:
            labels = part.stored_labels if keeps_labels else None
            if labels is not None and not self._metric:
                labels = checked_labels(labels, signature, original)
            return dataclasses.replace(part, stored_labels=labels)

        scorer = Scorer(signature, relabelled(images.choosing, True), original, self._metric)
        has_classes = scorer.images.labels is not None and not self._metric
        has_classes &= names_one_class(signature.outputs[0])
        if has_classes and scorer.original_score < _NEAR_CHANCE / len(signature.classes):
            self._warn(
                f"warning: The model scores only {scorer.original_score:.1%} on these labels, so "
                "they are not used. Check the order of the classes and the range of the pixels."
            )
            return self._with_usable_labels(Images(*(relabelled(part, False) for part in images)))
        fitting, reporting = (
            relabelled(images.fitting, has_classes),
            relabelled(images.reporting, True),
        )
        return Images(fitting, scorer.images, reporting), scorer

    def _checked_ceilings(self, drafts: Drafts, folder: Path) -> Ceilings:
        limits, plain = self._limits, drafts.plain
        max_bytes = limits.max_bytes.of(plain.bytes) if limits.max_bytes else None
        max_macs = limits.max_macs.of(plain.macs) if limits.max_macs else None
        max_ram = None
        refusals.check_size(drafts, self._model.name, max_bytes, max_macs)
        if limits.max_ram:
            assert plain.arena  # an integer file has one size
            max_ram = limits.max_ram.of(plain.arena.bytes)
            refusals.check_ram(self._model, self._target, plain.arena, max_ram, folder)
        return Ceilings(max_bytes, max_macs, max_ram, limits.max_drop)

    def _effort(self, images: Images) -> Effort | None:
        minutes = self._limits.minutes
        default = _DEFAULT_EFFORT.part(1 if self._limits.max_drop is None else 2)
        effort = default if minutes is None else Effort(0, minutes)
        batch_size = min(
            max(effort.batch_size, batch_size_for(images.fitting.shape[1:]) // 2), _LARGEST_BATCH
        )
        return None if minutes == 0 else dataclasses.replace(effort, batch_size=batch_size)

    def _report(
        self,
        files: list[Draft],
        best: Draft,
        bases: str,
        images: Calibration,
        stopped_by: str | None,
    ) -> CompressReport:
        signature, original = self.exporter.signature, self._outputs(images)
        scorer, rows = Scorer(signature, images, original, self._metric), []
        for draft, latency in zip(files, _latencies(files, images[0]), strict=True):
            if draft is files[0]:
                scores = scorer.original_scores()
            else:
                outputs = outputs_of(draft.file, images, draft.file.input.shape[0])
                scores = scorer.scores(outputs)
            if draft is best and self._limits.max_drop is None:
                comparison = compare_outputs(signature, [(original, outputs)])
                for warning in comparison.warnings("The file", _REMEDY):
                    self._warn(warning)
            costs = (draft.bytes, draft.macs, latency, draft.arena.bytes if draft.arena else None)
            rows.append(FileReport(draft.name, *costs, **vars(scores), is_chosen=draft is best))
        chosen, plot = rows[files.index(best)], plot_path(self._target.path)
        self._warn(_doubt_about_drop(chosen, self._limits.max_drop, len(images)))
        plot_candidates(tuple(rows), scorer.measure, plot)
        figures = ("bytes", "macs", "latency_ms", "ram_bytes", "score", "drop", "drop_interval")
        return CompressReport(
            path=str(self._target.path),
            **{name: getattr(chosen, name) for name in figures},
            measure=scorer.measure,
            held_out_images=len(images),
            candidates=tuple(rows),
            bases=bases,
            plot=str(plot),
            interface=self.exporter.interface(best.file),
            warnings=tuple(self._warnings),
            stopped_by=stopped_by,
        )


def _latencies(files: list[Draft], image: np.ndarray) -> list[float]:
    """The files take turns, so that a busy moment slows them alike."""
    rounds = [
        [checking.latency_quartiles(d.file, image, d.file.input.shape[0] or 1)[1] for d in files]
        for _ in range(_TIMING_ROUNDS)
    ]
    return np.median(rounds, 0).tolist()


def _doubt_about_drop(file: FileReport, max_drop: float | None, images: int) -> str | None:
    low, high = file.drop_interval
    if max_drop is None or high <= max_drop:
        return None
    if low > max_drop:
        return (
            f"warning: On the {images:,} images that chose nothing, the file loses {file.drop:.2f} "
            f"points, which is more than {max_drop:g}. Give more images, or a lower limit."
        )
    return (
        f"warning: {images:,} held-out images are too few to vouch for a drop of at most "
        f"{max_drop:g}: it may be up to {high:.1f} points. Give more images, or check the file."
    )


def _bases(best: Draft, drafts: Drafts) -> str:
    """The same budget is allocated again without any, and the predicted losses are compared."""
    design = best.design
    if design is None or design.budget is None or not design.factorized_layers:
        return "Shared bases gave nothing: no layer was factorised."
    if not (users := sum(plan.basis_users for plan in design.plans)):
        return "Shared bases gave nothing: each layer did better on its own."
    with_bases, without = (
        math.fsum(candidate.loss for plan in plans for candidate in plan.chosen.values())
        for plans in (design.plans, drafts.converter.plan(design.budget, use_bases=False))
    )
    gain = 1 - with_bases / without if without else 0
    return f"{users} layers share bases, which lowers the predicted squared error by {gain:.0%}."
