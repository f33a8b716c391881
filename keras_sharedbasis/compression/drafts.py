"""Making one file of a wanted size: choose ranks, fit, choose bits, recover and export."""

import dataclasses
import functools
from pathlib import Path

import keras

from keras_sharedbasis.compression.byte_budget import ByteBudget
from keras_sharedbasis.compression.images import Images
from keras_sharedbasis.compression.recovery import round_and_recover
from keras_sharedbasis.deploy.arena import Arena, arena_of
from keras_sharedbasis.deploy.exporting import Exporter
from keras_sharedbasis.deploy.four_bits.mixing import with_mixed_inputs
from keras_sharedbasis.deploy.four_bits.rounding import (
    MeasuredKernel,
    cheapest_to_round,
    find_kernels,
    kernel_of,
    measure_kernels,
)
from keras_sharedbasis.deploy.four_bits.storage import Storage
from keras_sharedbasis.deploy.loaded_file import LoadedFile
from keras_sharedbasis.graph.profiling import profile
from keras_sharedbasis.sharing.candidates import Plan
from keras_sharedbasis.sharing.converter import Converter
from keras_sharedbasis.sharing.distillation import Distillation, Effort

_INT8_IMAGES = 100  # on which the ranges of the activations are measured
_VALIDATION_IMAGES = 128
_BEFORE_ROUNDING = 0.5  # of the recovery, for a model that is both factorised and rounded


@dataclasses.dataclass(frozen=True)
class Design:
    """The ranks of a file of at most `size` bytes."""

    size: int
    plans: tuple[Plan, ...] = ()
    budget: ByteBudget | None = None
    surplus: int = 0  # by which an earlier file of it was larger than predicted

    @property
    def factorized_layers(self) -> int:
        return sum(len(plan.layers) for plan in self.plans)


@dataclasses.dataclass(frozen=True, eq=False)
class Draft:
    """A file in the scratch folder."""

    name: str
    path: Path
    file: LoadedFile
    macs: int
    arena: Arena | None
    design: Design | None = None
    four_bit_layers: int = 0
    runs: tuple[Distillation, ...] = ()

    @functools.cached_property
    def bytes(self) -> int:
        return self.path.stat().st_size


class Drafts:
    """Making one exports the model as plain int8, which all predictions of size start from."""

    def __init__(
        self, model: keras.Model, exporter: Exporter, storage: Storage, images: Images, folder: Path
    ) -> None:
        self._model, self._exporter, self._images, self._folder = model, exporter, images, folder
        self._target, self._shape, self._count = storage.target, images.fitting.shape[1:], 0
        self.storage = storage
        validation = images.choosing.subset(slice(_VALIDATION_IMAGES))
        self.converter = Converter(model, self._shape, lambda: (validation, images.fitting))
        lowered = exporter.lowered(self.converter.analysis.teacher)
        self.plain = self._write("plain int8", lowered, weight_bits=8)
        self._whole_kernels = find_kernels(lowered, self._shape)
        self._whole = with_mixed_inputs(lowered)
        self._whole_weights = self._whole.get_weights()
        self._measured_whole: list[MeasuredKernel] = []
        self.mixing_macs = profile(self._whole, self._shape).macs - self.plain.macs

    def original(self) -> Draft:
        """The model as a float32 file."""
        target = dataclasses.replace(self._target, int8=False, io="float32")
        exporter, path = Exporter(self._model, target), self._new_path()
        file = exporter.write_draft(
            exporter.lowered(self.converter.analysis.teacher), None, 8, path
        )
        return Draft("original", path, file, self.plain.macs, self._arena_of(path))

    @property
    def smallest_whole(self) -> int:
        """The predicted size with no layer factorised, and each at its fewest bits."""
        savings = (self.storage.saving(kernel_of(t), len(t.calls)) for t in self._whole_kernels)
        return self.plain.bytes - sum(savings)

    def budget(self, size: int, max_macs: int | None) -> ByteBudget:
        max_macs = max_macs and max(max_macs - self.mixing_macs, 1)
        return ByteBudget(size, max_macs, self.storage, self.smallest_whole)

    def make(self, design: Design, effort: Effort | None) -> Draft:
        """Its size may exceed the design's only if every kernel is at its fewest bits."""
        runs: list[Distillation] = []
        if design.factorized_layers:
            fitted = self.converter.fit(list(design.plans), ortho_weight=0.0)
            lowered = self._exporter.lowered(fitted.factorized.model)
            if effort:
                is_rounded = self._as_int8(lowered) + design.surplus > design.size
                part = effort.part(_BEFORE_ROUNDING if is_rounded else 1)
                runs.append(self.converter.distill(fitted, part))
                effort = None if runs[0].stopped_by else effort.part(1 - _BEFORE_ROUNDING)
                lowered = self._exporter.lowered(fitted.factorized.model)
            lowered = with_mixed_inputs(lowered)
        else:
            lowered = self._whole
            lowered.set_weights(self._whole_weights)
        predicted = self._as_int8(lowered)
        excess, kernels, draft = predicted + design.surplus - design.size, None, None
        while True:
            if excess > 0:
                kernels = kernels or self._measured(lowered)
                chosen = cheapest_to_round(kernels, self.storage, excess)
                if draft and not chosen:
                    break
                predicted -= sum(kernel.saving(self.storage) for kernel in chosen)
                runs += self._round(lowered, kernels, chosen, None if draft else effort)
            rounded = sum(kernel.is_rounded for kernel in kernels or ())
            name = _name(design.factorized_layers, rounded, runs)
            draft = self._write(name, lowered, weight_bits=4 if rounded else 8)
            if (excess := draft.bytes - design.size) <= 0:
                break
        design = dataclasses.replace(design, surplus=draft.bytes - predicted)
        return dataclasses.replace(draft, design=design, four_bit_layers=rounded, runs=tuple(runs))

    def _as_int8(self, lowered: keras.Model) -> int:
        """The predicted size of its int8 file."""
        before, after = (
            sum(self.storage.as_int8(kernel_of(target), len(target.calls)) for target in targets)
            for targets in (self._whole_kernels, find_kernels(lowered, self._shape))
        )
        return self.plain.bytes + after - before

    def _measured(self, lowered: keras.Model) -> list[MeasuredKernel]:
        """The unfactorised model is measured once, for all the files that are made of it."""
        if lowered is not self._whole:
            return measure_kernels(lowered, self._exporter.signature, self._images.fitting)
        if not self._measured_whole:
            self._measured_whole = measure_kernels(
                lowered, self._exporter.signature, self._images.fitting
            )
            self._whole_weights = lowered.get_weights()  # which measuring may have rotated
        for kernel in self._measured_whole:
            kernel.is_rounded = False
        return self._measured_whole

    def _round(
        self,
        lowered: keras.Model,
        kernels: list[MeasuredKernel],
        chosen: list[MeasuredKernel],
        effort: Effort | None,
    ) -> list[Distillation]:
        if effort:
            evaluator, images = self.converter.evaluator, self._images.fitting
            return round_and_recover(lowered, kernels, chosen, evaluator, images, effort)
        for kernel in chosen:
            kernel.round()
        return []

    def _write(self, name: str, lowered: keras.Model, weight_bits: int) -> Draft:
        path, images = self._new_path(), self._images.fitting.subset(slice(_INT8_IMAGES))
        file = self._exporter.write_draft(lowered, images, weight_bits, path)
        return Draft(name, path, file, profile(lowered, self._shape).macs, self._arena_of(path))

    def _new_path(self) -> Path:
        self._count += 1
        return self._folder / f"{self._count}{self._target.path.suffix}"

    def _arena_of(self, path: Path) -> Arena | None:
        is_known = self._target.format == "litert" and None not in self._exporter.signature.shape
        return arena_of(path) if is_known else None


def _name(factorized: int, rounded: int, runs: list[Distillation]) -> str:
    parts = {
        f"{factorized} factorised": factorized,
        f"{rounded} in 4 bits": rounded,
        "recovered": any(run.kept_step for run in runs),
    }
    return ", ".join(part for part, holds in parts.items() if holds) or "int8"
