"""All that the images tell of a model's layers. It is found once, for any number of budgets."""

import collections
from collections.abc import Mapping

import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.fitting import FitProblem, Subspace
from keras_sharedbasis.factorization.gradients import GradientSampler
from keras_sharedbasis.factorization.moments import fit_problem, measure_moments
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.sharing.budget import Budget
from keras_sharedbasis.sharing.candidates import Candidate
from keras_sharedbasis.sharing.losses import fit_corrections, measure_losses
from keras_sharedbasis.utils.console import progress_bar

# Longer filters are measured only within the span of their own kernel, and so share no basis.
_MAX_SHARED_SIZE = 1200


class Measurements:
    """The fitting problem of each of `unfoldings`, and the loss that goes with an error in it.

    The moments come from `images`, and the losses from `validation_images`.
    """

    def __init__(
        self,
        analysis: LayerAnalysis,
        signature: Signature,
        unfoldings: Mapping[Target, list[Unfolding]],
        images: Calibration,
        validation_images: Calibration,
    ) -> None:
        targets = analysis.targets
        sampler = GradientSampler(
            analysis.teacher, analysis.targets, signature.outputs, len(images)
        )
        moments = measure_moments(sampler, images, _own_subspaces(targets), for_splitting=True)
        self.mean_patches = {target: moments[target].mean_patch for target in targets}
        self.problems: dict[Unfolding, FitProblem] = {}
        for target in progress_bar(iterable=targets, desc="Fitting", unit="layer"):
            of_target = moments.pop(target)
            self.problems |= {u: fit_problem(u, of_target) for u in unfoldings[target]}
        losses = measure_losses(sampler, validation_images, self.problems, self.mean_patches)
        self._corrections = fit_corrections(self.problems, losses, len(validation_images))

    def candidate(self, factors: Factors, budget: Budget, predicted_error: float) -> Candidate:
        loss = self.loss(factors.unfolding, predicted_error)
        return Candidate.of(factors, budget, loss, predicted_error)

    def loss(self, unfolding: Unfolding, predicted_error: float) -> float:
        return self._corrections[unfolding](predicted_error)


def _own_subspaces(targets: list[Target]) -> dict[Target, Subspace]:
    """A layer that shares no basis needs only the span of its kernel, if that is the smaller."""
    alike = collections.Counter(target.filter_kind for target in targets if target.may_share)
    subspaces = {}
    for target in targets:
        size = target.whole.filter_size
        may_share = target.may_share and alike[target.filter_kind] > 1 and size <= _MAX_SHARED_SIZE
        if size > target.filters and not may_share:
            subspaces[target] = Subspace(target.whole.matrix(), np.eye(target.filters))
    return subspaces
