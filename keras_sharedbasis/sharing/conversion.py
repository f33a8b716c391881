"""The steps of `share`: measure, allocate the budget, fit, distil and report."""

import collections
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis, check_is_model
from keras_sharedbasis.factorization.applying import (
    FactorizedModel,
    apply_factorization,
    in_original_precision,
)
from keras_sharedbasis.factorization.description import Factorization
from keras_sharedbasis.factorization.fitting import refusing_degenerate_images
from keras_sharedbasis.factorization.gradients import targets_without_gradient
from keras_sharedbasis.factorization.initialization import (
    FactorWeights,
    assign_weights,
    fit_weights,
)
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs
from keras_sharedbasis.factorization.moments import MAX_IMAGES
from keras_sharedbasis.factorization.summary import tally_reasons
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.factorization.teacher import (
    TeacherEvaluator,
    rescale_if_better,
    split_for_validation,
)
from keras_sharedbasis.graph.profiling import profile
from keras_sharedbasis.graph.signature import run_model, signature_of
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.inference.comparison import compare_outputs
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.layers.basis import check_ortho_weight
from keras_sharedbasis.sharing.allocation import allocate
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Candidate, Plan
from keras_sharedbasis.sharing.distillation import Distillation, distill
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.sharing.move import Moves
from keras_sharedbasis.sharing.report import GroupReport, ShareReport
from keras_sharedbasis.sharing.whitened_adam import WhitenedAdam, whitened_variables
from keras_sharedbasis.utils.console import notify, progress_bar
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.startup import require_tensorflow

_HELD_OUT_FRACTION, _MAX_HELD_OUT = 0.1, 500
_MAX_STREAMED = 5000
# A head with less of the parameters is not worth narrowing, which would hinder later fine-tuning.
_SMALL_HEAD = 0.02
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
    >>> conversion = Conversion(model, np.random.rand(50, 8, 8, 3))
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
        self._original, self._source, self._moves = model, calibration_images, Moves()
        self._functional = as_functional(model, whole=True)
        self._signature = signature_of(self._functional)
        self._shape: Any = self._signature.shape
        # A stream is not read until a budget has been accepted, unless only it can tell the size.
        if None in self._shape or hasattr(calibration_images, "shape"):
            self._shape = self._images.held_out.shape[1:]
        sample = made_up_inputs(self._functional, [self._shape], 2)
        self._analysis = analysis = LayerAnalysis(model, sample, keep_frozen, skip)
        heads = [target for target in analysis.targets if target.layer is analysis.calls[-1].layer]
        small = [head for head in heads if head.parameters < _SMALL_HEAD * analysis.parameters]
        analysis.leave_out(small, "a small head")
        analysis.leave_out(targets_without_gradient(analysis, *sample), "no gradient reaches it")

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
        >>> Conversion(model, np.random.rand(50, 48)).within(max_macs=0.5)[1].macs_after
        640
        """
        budget = Budget({"max_parameters": max_parameters, "max_macs": max_macs, **other_budgets})
        _check_distillation(distill_minutes, distill_epochs)
        check_ortho_weight(ortho_weight)
        with refusing_degenerate_images():
            plans = self._plan(budget, use_bases)
            fitted = [weights for plan in plans for weights in self._fit(plan)]
        factorization = Factorization(tuple(w.factors for w in fitted), ortho_weight)
        factorized, run = apply_factorization(self._analysis, factorization), None
        for weights in fitted:
            assign_weights(factorized, weights)
        if fitted:
            images = self._images.training.subset(slice(MAX_IMAGES))
            rescale_if_better(self._analysis.graph, factorized, fitted, images, self._evaluator)
            if distill_minutes or distill_epochs:
                run = self._distill(factorized, fitted, distill_epochs, distill_minutes)
        shared = in_original_precision(self._analysis, factorized)
        return shared, self._report(shared, plans, run)

    @functools.cached_property
    def _images(self) -> _Images:
        source = self._source() if callable(self._source) else self._source
        images = as_calibration(source, self._functional, minimum=2, limit=_MAX_STREAMED)
        if warning := variation_warning(images, self._signature):
            notify(warning)
        held_out, rest = images.split(min(_HELD_OUT_FRACTION, _MAX_HELD_OUT / len(images)))
        return _Images(held_out, *split_for_validation(rest), warning)

    @functools.cached_property
    def _measurements(self) -> Measurements:
        unfoldings = {target: self._moves.unfoldings(target) for target in self._analysis.targets}
        images, validation = (
            self._images.training.subset(slice(MAX_IMAGES)),
            self._images.validation,
        )
        return Measurements(self._analysis, self._signature, unfoldings, images, validation)

    @functools.cached_property
    def _evaluator(self) -> TeacherEvaluator:
        return TeacherEvaluator(self._analysis.teacher, self._signature, self._images.validation)

    def _plan(self, budget: Budget, use_bases: bool) -> list[Plan]:
        """Nothing, if the model is within the budget as it is."""
        targets = self._analysis.targets
        whole, allowed = budget.of_model(self._analysis), budget.allowed(self._analysis)
        if np.array_equal(allowed, whole):
            return []
        fixed = whole - np.sum([Candidate.unchanged(t, budget).costs for t in targets], 0, int)
        smallest = {target: self._moves.smallest(target, budget) for target in targets}
        floor = fixed + np.sum([candidate.costs for candidate in smallest.values()], 0, int)
        for cost, limit, lowest in zip(budget.costs, allowed, floor, strict=True):
            if limit < lowest:
                raise UserError(
                    f'"{self._original.name}" cannot be brought down to {limit:,} {cost.unit}. The '
                    f"smallest reachable size is {lowest:,} {cost.unit}{self._main_obstacle()}; "
                    "allow well over that."
                )
        groups = collections.defaultdict(list)
        for target in targets:
            groups[target.filter_kind].append(target)
        measurements = self._measurements
        options = [
            self._moves.options(group, measurements, budget, together=use_bases)
            for group in progress_bar(iterable=groups.values(), desc="Finding ranks", unit="group")
        ]
        return allocate(options, smallest, budget, allowed - fixed)

    def _main_obstacle(self) -> str:
        left_out = self._analysis.left_out
        layer = max(left_out, key=lambda a: adapter_for(a).count_parameters(), default=None)
        return "" if layer is None else f' (layer "{layer.name}" stays: {left_out[layer]})'

    def _fit(self, plan: Plan) -> list[FactorWeights]:
        problems, mean_patches = self._measurements.problems, self._measurements.mean_patches
        return fit_weights(plan.layers, problems, mean_patches, plan.option.basis_filters)

    def _distill(
        self,
        factorized: FactorizedModel,
        fitted: list[FactorWeights],
        epochs: int,
        minutes: float | None,
    ) -> Distillation:
        variables = []
        for weights in fitted:
            problem = self._measurements.problems[weights.factors.unfolding]
            mean = self._measurements.mean_patches[weights.factors.target]
            replacement = factorized.replacement_of(weights.factors)
            variables += whitened_variables(replacement, weights, problem, mean)
        optimizer, images = WhitenedAdam(variables), self._images.training
        return distill(factorized.model, optimizer, self._evaluator, images, epochs, minutes)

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
            [GroupReport.of(plan, self._measurements) for plan in plans],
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
