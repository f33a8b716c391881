"""`Conversion`: a model and its images, converted for any number of budgets, with a report."""

import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import keras

from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.factorization.analysis import check_is_model
from keras_sharedbasis.factorization.applying import (
    in_original_precision,
)
from keras_sharedbasis.factorization.summary import tally_reasons
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.factorization.teacher import (
    split_for_validation,
)
from keras_sharedbasis.graph.profiling import profile
from keras_sharedbasis.graph.signature import run_model, signature_of
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.inference.comparison import compare_outputs
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.layers.basis import check_ortho_weight
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Plan
from keras_sharedbasis.sharing.converter import Converter
from keras_sharedbasis.sharing.distillation import Distillation, Effort
from keras_sharedbasis.sharing.report import GroupReport, ShareReport
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.startup import require_tensorflow

_HELD_OUT_FRACTION, _MAX_HELD_OUT = 0.1, 500
_MAX_STREAMED = 5000
_REMEDY = "Allow a larger budget, distil, or fine-tune it."


class _Images(NamedTuple):
    held_out: Calibration  # to report on
    validation: Calibration  # to choose on
    training: Calibration  # to fit on
    warning: str | None


class Conversion:
    """A model and its images, which are measured once for any number of budgets.

    Do not train `model` while the conversion is in use.

    Args:
        model: As in `share`.
        calibration_images: As in `share`.
        keep_frozen: As in `share`.
        skip: As in `share`.

    Raises:
        UserError: If the model cannot be copied, or the images do not suit it.

    Example:

    >>> from keras import layers
    >>> model = keras.Sequential([keras.Input((8, 8, 3)), layers.Flatten(), layers.Dense(32)])
    >>> conversion = Conversion(model, keras.random.uniform((50, 8, 8, 3), seed=0))
    >>> smaller, report = conversion.within(max_parameters=0.5)
    >>> report.parameters_before, report.parameters_after
    (6176, 2944)
    """

    def __init__(
        self,
        model: keras.Model,
        calibration_images: Any,
        *,
        keep_frozen: bool = False,
        skip: Iterable[str] = (),
    ) -> None:
        require_tensorflow("share")
        check_is_model(model)
        self._original, self._source = model, calibration_images
        self._functional = as_functional(model, whole=True)
        self._signature = signature_of(self._functional)
        self._shape: Any = self._signature.shape
        # A stream is not read until a budget has been accepted, unless only it can tell the size.
        if None in self._shape or hasattr(calibration_images, "shape"):
            self._shape = self._images.held_out.shape[1:]
        self._converter = Converter(
            model,
            self._shape,
            lambda: (self._images.validation, self._images.training),
            keep_frozen,
            skip,
        )
        self._analysis = self._converter.analysis

    def within(
        self,
        max_parameters: float | None = None,
        *,
        max_macs: float | None = None,
        distill_minutes: float | None = None,
        distill_epochs: int = 0,
        ortho_weight: float = 10.0,
        use_bases: bool = True,
        **other_budgets: float | None,
    ) -> tuple[keras.Model, ShareReport]:
        """Convert the model for one budget.

        Args:
            max_parameters: As in `share`.
            max_macs: As in `share`.
            distill_minutes: As in `share`.
            distill_epochs: As in `share`.
            ortho_weight: As in `share`.
            use_bases: If False, each layer is factorised on its own.
            **other_budgets: As in `share`.

        Returns:
            The converted model and its `ShareReport`.

        Raises:
            UserError: If the budget cannot be met. It names the nearest that can.

        Example:

        >>> model = keras.Sequential([keras.Input((48,)), keras.layers.Dense(32)])
        >>> inputs = keras.random.uniform((50, 48), seed=0)
        >>> Conversion(model, inputs).within(max_macs=0.5)[1].macs_after
        640
        """
        budget = Budget({"max_parameters": max_parameters, "max_macs": max_macs, **other_budgets})
        _check_distillation(distill_minutes, distill_epochs)
        check_ortho_weight(ortho_weight)
        plans = self._converter.plan(budget, use_bases)
        fitted, run = self._converter.fit(plans, ortho_weight), None
        if fitted.weights and (distill_minutes or distill_epochs):
            run = self._converter.distill(fitted, Effort(distill_epochs, distill_minutes))
        shared = in_original_precision(self._analysis, fitted.factorized)
        return shared, self._report(shared, plans, run)

    @functools.cached_property
    def _images(self) -> _Images:
        source = self._source() if callable(self._source) else self._source
        images = as_calibration(source, self._functional, minimum=2, limit=_MAX_STREAMED)
        if warning := variation_warning(images, self._signature):
            notify(warning)
        held_out, rest = images.split(min(_HELD_OUT_FRACTION, _MAX_HELD_OUT / len(images)))
        return _Images(held_out, *split_for_validation(rest), warning)

    def _report(
        self, shared: keras.Model, plans: list[Plan], run: Distillation | None
    ) -> ShareReport:
        analysis, after = self._analysis, profile(shared, self._shape)
        batches = self._images.held_out.even_batches()
        pairs = ((run_model(self._original, x), run_model(shared, x)) for x in batches)
        comparison = compare_outputs(self._signature, pairs)
        warnings = comparison.warnings(remedy=_REMEDY)
        for line in filter(None, (self._signature.predicts_notice, *warnings)):
            notify(line)
        return ShareReport(
            analysis.parameters,
            after.total_parameters,
            analysis.macs,
            after.macs,
            [GroupReport.of(plan, self._converter.measurements) for plan in plans],
            *self._unconverted({factors.target for plan in plans for factors in plan.layers}),
            analysis.unfrozen,
            run,
            comparison.images,
            comparison.agreement,
            comparison.agreement_interval,
            comparison.output_error,
            comparison.outputs,
            tuple(filter(None, (self._images.warning, *warnings))),
        )

    def _unconverted(self, converted: set[Target]) -> tuple[dict[str, str], dict[str, int]]:
        reasons = dict(self._analysis.left_out)
        for target in self._analysis.targets:
            if target not in converted:
                reasons[target.layer] = "the budget is better saved elsewhere"
        return tally_reasons(reasons)


def _check_distillation(minutes: float | None, epochs: int) -> None:
    check_integer("distill_epochs", epochs, 0)
    is_number = isinstance(minutes, numbers.Real)
    if minutes is not None and not (is_number and 0 <= minutes < math.inf):
        raise UserError(f"distill_minutes must be 0 or more, not {minutes!r}.")
