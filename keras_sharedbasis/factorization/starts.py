"""Starting a factorised model from the original: from its weights alone, or with images."""

import abc
import collections
import math
from collections.abc import Iterable, Sequence

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration, batch_size_for
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.applying import FactorizedModel
from keras_sharedbasis.factorization.basis_norms import estimate_basis_norms
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.fitting import (
    FitProblem,
    Subspace,
    orthonormal,
    refusing_degenerate_images,
)
from keras_sharedbasis.factorization.initialization import (
    FactorWeights,
    assign_weights,
    fit_weights,
)
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs, takes_known_images
from keras_sharedbasis.factorization.rescaling import rescale
from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.kernels.geometry import Sizes

_IMAGES_FOR_NORMS = 128


class Start(abc.ABC):
    """What is known of some layers, from which they can be fitted at any ranks up to the given.

    Args:
        analysis: Of the original model.
        groups: The layers that may share a basis, at their highest ranks. See `by_basis`.
    """

    refines_bases: bool

    def __init__(self, analysis: LayerAnalysis, groups: list[list[Factors]]) -> None:
        self._analysis = analysis
        self._subspaces = {t: s for layers in groups for t, s in _common_subspace(layers).items()}
        self._targets = [factors.target for layers in groups for factors in layers]
        self.problems: dict[Unfolding, FitProblem] = {}
        self._mean_patches: dict[Target, np.ndarray] = {}

    def _assume_white_noise(self, target: Target) -> None:
        self.problems[target.whole] = _assumed_problem(target, self._subspaces)
        self._mean_patches[target] = np.zeros(target.patch_shape)

    def fill(self, factorized: FactorizedModel) -> None:
        """Give the new layers their weights."""
        fitted: list[FactorWeights] = []
        for layers in by_basis(factorized.factorization.layers):
            with refusing_degenerate_images():
                fitted += fit_weights(
                    layers, self.problems, self._mean_patches, refine=self.refines_bases
                )
        for weights in fitted:
            assign_weights(factorized, weights)
        self._restore_statistics(factorized, fitted)

    @abc.abstractmethod
    def _restore_statistics(self, factorized: FactorizedModel, fitted: list[FactorWeights]) -> None:
        """Rescale the outputs, and estimate the BNs between the factors."""


class WeightStart(Start):
    """Fits the kernels themselves. It works on any backend. `shapes` are those of the inputs."""

    refines_bases = False

    def __init__(
        self, analysis: LayerAnalysis, groups: list[list[Factors]], shapes: Sequence[Sizes]
    ) -> None:
        super().__init__(analysis, groups)
        self._shapes = shapes
        for target in self._targets:
            self._assume_white_noise(target)

    def _restore_statistics(self, factorized: FactorizedModel, fitted: list[FactorWeights]) -> None:
        teacher, count = self._analysis.teacher, batch_size_for(max(self._shapes, key=math.prod))
        inputs = made_up_inputs(teacher, self._shapes, count)
        if takes_known_images(teacher):  # other noise is too unlike what the model will meet
            rescale(self._analysis.graph, factorized, fitted, Calibration.of(inputs[0]))
        estimate_basis_norms(factorized, [inputs])


class ImageStart(Start):
    """Fits what the kernels give on these images, where that matters most to the outputs."""

    refines_bases = True

    def __init__(
        self,
        analysis: LayerAnalysis,
        groups: list[list[Factors]],
        signature: Signature,
        images: Calibration,
    ) -> None:
        # These import TensorFlow, which the other backends have no need of.
        from keras_sharedbasis.factorization import moments, teacher
        from keras_sharedbasis.factorization.gradients import GradientSampler

        super().__init__(analysis, groups)
        validation, images = teacher.split_for_validation(images)
        self._images = images = images.subset(slice(moments.MAX_IMAGES))
        sampler = GradientSampler(
            analysis.teacher, analysis.targets, signature.outputs, len(images)
        )
        measured = moments.measure_moments(sampler, images, self._subspaces, for_splitting=False)
        for target in self._targets:
            if of_target := measured.pop(target, None):
                with refusing_degenerate_images():
                    self.problems[target.whole] = moments.fit_problem(target.whole, of_target)
                self._mean_patches[target] = of_target.mean_patch
            else:  # no gradient reaches it
                self._assume_white_noise(target)
        self._evaluator = teacher.TeacherEvaluator(analysis.teacher, signature, validation)

    def _restore_statistics(self, factorized: FactorizedModel, fitted: list[FactorWeights]) -> None:
        from keras_sharedbasis.factorization.teacher import rescale_if_better

        rescale_if_better(self._analysis.graph, factorized, fitted, self._images, self._evaluator)
        batches = self._images.subset(slice(_IMAGES_FOR_NORMS)).even_batches()
        estimate_basis_norms(factorized, ([batch] for batch in batches))


def by_basis(layers: Iterable[Factors]) -> list[list[Factors]]:
    """The layers of each basis, and each layer that has none."""
    groups = collections.defaultdict(list)
    for factors in layers:
        groups[factors.basis or factors].append(factors)
    return list(groups.values())


def _common_subspace(layers: list[Factors]) -> dict[Target, Subspace]:
    """The span of the layers' kernels holds good filters, and may be far smaller than the whole."""
    kernels = {factors.target: factors.unfolding.matrix() for factors in layers}
    together = np.hstack(list(kernels.values()))
    size = max(together.shape[1], *(factors.rank for factors in layers))
    if size >= len(together):
        return {}
    span = orthonormal(together, size)
    return {target: Subspace(span, span.T @ kernel) for target, kernel in kernels.items()}


def _assumed_problem(target: Target, subspaces: dict[Target, Subspace]) -> FitProblem:
    """For inputs that are white noise, and outputs on the scale that a BN gives them."""
    subspace = subspaces.get(target)
    span, kernel = (
        (subspace.filters, subspace.kernel) if subspace else (None, target.whole.matrix())
    )
    weighted = kernel * _output_scales(target)
    weighted /= np.linalg.norm(weighted) or 1
    return FitProblem.of(kernel, np.eye(len(kernel)), weighted, span)


def _output_scales(target: Target) -> np.ndarray:
    if target.norm is None:
        return np.ones(target.filters)
    variance = keras.ops.convert_to_numpy(target.norm.moving_variance)
    return (variance + target.norm.epsilon) ** -0.5
