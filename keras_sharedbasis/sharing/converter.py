"""The steps of a conversion: measure, allocate the budget, fit and distil."""

import collections
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import keras
import numpy as np

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.applying import (
    FactorizedModel,
    apply_factorization,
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
from keras_sharedbasis.factorization.teacher import (
    TeacherEvaluator,
    rescale_if_better,
)
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.sharing.allocation import allocate
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Candidate, Plan
from keras_sharedbasis.sharing.distillation import Distillation, Effort, distill
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.sharing.move import Moves
from keras_sharedbasis.sharing.whitened_adam import WhitenedAdam, whitened_variables
from keras_sharedbasis.utils.console import progress_bar
from keras_sharedbasis.utils.errors import UserError

# A head with less of the parameters is not worth narrowing, which would hinder later fine-tuning.
_SMALL_HEAD = 0.02


class Fitted(NamedTuple):
    factorized: FactorizedModel
    weights: list[FactorWeights]


class Converter:
    """A model that is measured once, when a budget first needs it.

    Args:
        model: It is not changed.
        shape: That of one input.
        images: Gives those to choose on, and those to fit on.
        keep_frozen: As in `share`.
        skip: As in `share`.
    """

    def __init__(
        self,
        model: keras.Model,
        shape: tuple[int, ...],
        images: Callable[[], tuple[Calibration, Calibration]],
        keep_frozen: bool = False,
        skip: Iterable[str] = (),
    ) -> None:
        functional = as_functional(model, whole=True)
        self._name, self._images, self._moves = model.name, images, Moves()
        self._signature = signature_of(functional)
        sample = made_up_inputs(functional, [shape], 2)
        self.analysis = analysis = LayerAnalysis(model, sample, keep_frozen, skip)
        heads = [target for target in analysis.targets if target.layer is analysis.calls[-1].layer]
        small = [head for head in heads if head.parameters < _SMALL_HEAD * analysis.parameters]
        analysis.leave_out(small, "a small head")
        analysis.leave_out(targets_without_gradient(analysis, *sample), "no gradient reaches it")

    @functools.cached_property
    def measurements(self) -> Measurements:
        unfoldings = {target: self._moves.unfoldings(target) for target in self.analysis.targets}
        validation, training = self._images()
        images = training.subset(slice(MAX_IMAGES))
        return Measurements(self.analysis, self._signature, unfoldings, images, validation)

    @functools.cached_property
    def evaluator(self) -> TeacherEvaluator:
        return TeacherEvaluator(self.analysis.teacher, self._signature, self._images()[0])

    def floor(self, budget: Budget) -> np.ndarray:
        """The least of each cost that can be reached. It reads no image."""
        smallest = [self._moves.smallest(target, budget).costs for target in self.analysis.targets]
        return self._fixed_costs(budget) + np.sum(smallest, 0, int)

    def _fixed_costs(self, budget: Budget) -> np.ndarray:
        of_targets = [Candidate.unchanged(t, budget).costs for t in self.analysis.targets]
        return budget.of_model(self.analysis) - np.sum(of_targets, 0, int)

    def plan(self, budget: Budget, use_bases: bool = True) -> list[Plan]:
        """Nothing, if the model is within the budget as it is."""
        targets, allowed = self.analysis.targets, budget.allowed(self.analysis)
        if np.array_equal(allowed, budget.of_model(self.analysis)):
            return []
        for cost, limit, lowest in zip(budget.costs, allowed, self.floor(budget), strict=True):
            if limit < lowest:
                raise UserError(
                    f'"{self._name}" cannot be brought down to {limit:,} {cost.unit}. The '
                    f"smallest reachable size is {lowest:,} {cost.unit}{self._main_obstacle()}; "
                    "allow well over that."
                )
        groups = collections.defaultdict(list)
        for target in targets:
            groups[target.filter_kind].append(target)
        with refusing_degenerate_images():
            measurements = self.measurements
            options = [
                self._moves.options(group, measurements, budget, together=use_bases)
                for group in progress_bar(
                    iterable=groups.values(), desc="Finding ranks", unit="group"
                )
            ]
        smallest = {target: self._moves.smallest(target, budget) for target in targets}
        return allocate(options, smallest, budget, allowed - self._fixed_costs(budget))

    def _main_obstacle(self) -> str:
        left_out = self.analysis.left_out
        layer = max(left_out, key=lambda a: adapter_for(a).count_parameters(), default=None)
        return "" if layer is None else f' (layer "{layer.name}" stays: {left_out[layer]})'

    def fit(self, plans: list[Plan], ortho_weight: float) -> Fitted:
        fitted: list[FactorWeights] = []
        for plan in plans:
            problems, mean_patches = self.measurements.problems, self.measurements.mean_patches
            with refusing_degenerate_images():
                fitted += fit_weights(
                    plan.layers, problems, mean_patches, plan.option.basis_filters
                )
        factorization = Factorization(tuple(w.factors for w in fitted), ortho_weight)
        factorized = apply_factorization(self.analysis, factorization)
        for weights in fitted:
            assign_weights(factorized, weights)
        if fitted:
            images = self._images()[1].subset(slice(MAX_IMAGES))
            rescale_if_better(self.analysis.graph, factorized, fitted, images, self.evaluator)
        return Fitted(factorized, fitted)

    def distill(self, fitted: Fitted, effort: Effort) -> Distillation:
        variables = []
        for weights in fitted.weights:
            problem = self.measurements.problems[weights.factors.unfolding]
            mean = self.measurements.mean_patches[weights.factors.target]
            replacement = fitted.factorized.replacement_of(weights.factors)
            variables += whitened_variables(replacement, weights, problem, mean)
        student, optimizer = fitted.factorized.model, WhitenedAdam(variables)
        return distill(student, optimizer, self.evaluator, self._images()[1], effort)
