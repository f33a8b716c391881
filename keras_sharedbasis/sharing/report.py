"""What a conversion did, and how near its result is to the user's own model."""

import dataclasses
import math

from keras_sharedbasis.factorization.summary import change_line, unconverted_lines
from keras_sharedbasis.inference.comparison import Comparison
from keras_sharedbasis.inference.output_metrics import OutputMetrics
from keras_sharedbasis.sharing.candidates import Plan
from keras_sharedbasis.sharing.distillation import Distillation
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.utils.console import format_table, printable
from keras_sharedbasis.utils.errors import some_of


@dataclasses.dataclass(frozen=True)
class GroupReport:
    group: str
    layers: int
    converted: int
    shared_rank: int
    unique_filters: int
    parameters_before: int
    parameters_after: int
    error: float  # the converted layers' predicted error, relative to their outputs

    @classmethod
    def of(cls, plan: Plan, measurements: Measurements) -> "GroupReport":
        targets, layers = list(plan.chosen), plan.layers
        whole = sum(measurements.problems[f.unfolding].own_filters[1][0] for f in layers)
        error = sum(candidate.error for candidate in plan.chosen.values())
        before = sum(target.parameters for target in targets)
        saved = sum(factors.target.parameters - factors.parameters for factors in layers)
        bases = {factors.basis for factors in layers if factors.basis}
        return cls(
            targets[0].filter_kind,
            len(targets),
            len(layers),
            max((basis.rank for basis in bases), default=0),
            sum(factors.unique_rank for factors in layers),
            before,
            before - saved + sum(basis.parameters for basis in bases),
            float(error / whole) ** 0.5 if whole else 0.0,
        )


@dataclasses.dataclass(frozen=True)
class ShareReport:
    """What `Conversion.within` did. `str` gives the text that `share` prints.

    Attributes:
        parameters_before: As `profile(model).total_parameters`.
        parameters_after: The same for the result.
        macs_before: As `profile(model).macs`.
        macs_after: The same for the result.
        groups: For each group of layers with one kind of filter: its name (`group`), how many
            `layers` it has and how many were `converted`, its `shared_rank`, its `unique_filters`
            in all, `parameters_before` and `parameters_after`, and the predicted `error` of the
            converted layers, relative to their outputs.
        unconverted: Each layer with parameters that stays as it is, and why.
        unconverted_parameters: How many parameters stay, for each of those reasons.
        thawed: The layers that were frozen, and are not in the result.
        distillation: Its `steps`, the `kept_step` (0 if none was better than the start), its
            `minutes`, and the signal that it was `stopped_by`, if any. None if there was none.
        held_out_images: How many images the metrics below were measured on. None was fitted on.
        agreement: The fraction of them with the original's top class. None for other models.
        agreement_interval: Wilson's, at 95%.
        output_error: The root mean square error of the logits, relative to the original's. Of
            several outputs, the worst.
        outputs: For each output, what suits it: the `agreement` of classes, the `overlap` of
            masks, or the `error_to_spread` of values.
        warnings: Why the result, or these metrics, should not be trusted. They are also printed.

    Example:

    >>> layers = [keras.Input((8, 8, 3)), keras.layers.Flatten(), keras.layers.Dense(32)]
    >>> images = keras.random.uniform((50, 8, 8, 3), seed=0)
    >>> report = Conversion(keras.Sequential(layers), images).within(0.5)[1]
    >>> report.held_out_images, report.groups[0].group
    (5, 'dense_over_192')
    """

    parameters_before: int
    parameters_after: int
    macs_before: int
    macs_after: int
    groups: list[GroupReport]
    unconverted: dict[str, str]
    unconverted_parameters: dict[str, int]
    thawed: list[str]
    distillation: Distillation | None
    held_out_images: int
    agreement: float | None
    agreement_interval: tuple[float, float] | None
    output_error: float
    outputs: tuple[OutputMetrics, ...] = ()
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        header = ("group", "converted", "basis", "unique", "before", "after", "error")
        rows = [
            (
                group.group,
                f"{group.converted} of {group.layers}",
                str(group.shared_rank),
                str(group.unique_filters),
                f"{group.parameters_before:,}",
                f"{group.parameters_after:,}",
                f"{group.error:.1%}",
            )
            for group in self.groups
        ]
        lines = [
            *unconverted_lines(
                self.unconverted, self.unconverted_parameters, self.parameters_before
            ),
            *self._remarks(),
            change_line("Parameters", self.parameters_before, self.parameters_after),
            change_line("MACs", self.macs_before, self.macs_after),
            f"On {self.held_out_images} images that were not fitted on: {self._comparison()}, "
            f"output error {self.output_error:.1%}",
        ]
        return "\n".join([*([format_table(header, rows)] if rows else []), *map(printable, lines)])

    def _remarks(self) -> list[str]:
        remarks = []
        if self.thawed:
            remarks.append(
                f"Frozen layers were unfrozen: {some_of(self.thawed)}. "
                "keep_frozen (--keep-frozen) leaves them frozen."
            )
        if run := self.distillation:
            kept = f"step {run.kept_step:,}" if run.kept_step else "the start, as none was better"
            until = f", until {run.stopped_by}" if run.stopped_by else ""
            remarks.append(
                f"Distilled for {run.steps:,} steps in {run.minutes:.1f} min{until}; kept {kept}"
            )
        return remarks

    def _comparison(self) -> Comparison:
        metrics = (self.agreement, self.agreement_interval, self.output_error)
        return Comparison(self.held_out_images, *metrics, math.nan, self.outputs)
