"""Starting a factorised model from the original: from its weights alone, or with images."""

import collections
import math
from collections.abc import Sequence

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
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.kernels.geometry import Sizes

_IMAGES_FOR_NORMS = 128


def start_from_weights(
    analysis: LayerAnalysis, factorized: FactorizedModel, shapes: Sequence[Sizes]
) -> None:
    """Fit the kernels themselves. It works on any backend. `shapes` are those of the inputs."""
    fitted: list[FactorWeights] = []
    for layers in _by_basis(factorized):
        subspaces = _common_subspace(layers)
        problems = {f.unfolding: _assumed_problem(f.target, subspaces) for f in layers}
        no_means = {f.target: np.zeros(f.target.patch_shape) for f in layers}
        fitted += fit_weights(layers, problems, no_means, refine=False)
    for weights in fitted:
        assign_weights(factorized, weights)
    inputs = made_up_inputs(analysis.teacher, shapes, batch_size_for(max(shapes, key=math.prod)))
    if takes_known_images(analysis.teacher):  # other noise is too unlike what the model will meet
        rescale(analysis.graph, factorized, fitted, Calibration.of(inputs[0]))
    estimate_basis_norms(factorized, [inputs])


def start_from_images(
    analysis: LayerAnalysis, factorized: FactorizedModel, signature: Signature, images: Calibration
) -> None:
    """Fit what the kernels give on these images, where that matters most to the outputs."""
    # These import TensorFlow, which the other backends have no need of.
    from keras_sharedbasis.factorization.gradients import GradientSampler
    from keras_sharedbasis.factorization.moments import MAX_IMAGES, fit_problem, measure_moments
    from keras_sharedbasis.factorization.teacher import (
        TeacherEvaluator,
        rescale_if_better,
        split_for_validation,
    )

    validation, images = split_for_validation(images)
    images, groups = images.subset(slice(MAX_IMAGES)), _by_basis(factorized)
    subspaces = {t: s for layers in groups for t, s in _common_subspace(layers).items()}
    sampler = GradientSampler(analysis, signature.outputs, len(images))
    moments = measure_moments(sampler, images, subspaces, for_splitting=False)
    fitted: list[FactorWeights] = []
    for layers in groups:
        problems, means = {}, {}
        with refusing_degenerate_images():
            for target in (factors.target for factors in layers):
                if measured := moments.pop(target, None):
                    problems[target.whole] = fit_problem(target.whole, measured)
                    means[target] = measured.mean_patch
                else:  # no gradient reaches it
                    problems[target.whole] = _assumed_problem(target, subspaces)
                    means[target] = np.zeros(target.patch_shape)
            fitted += fit_weights(layers, problems, means)
    for weights in fitted:
        assign_weights(factorized, weights)
    evaluator = TeacherEvaluator(analysis.teacher, signature, validation)
    rescale_if_better(analysis.graph, factorized, fitted, images, evaluator)
    batches = images.subset(slice(_IMAGES_FOR_NORMS)).even_batches()
    estimate_basis_norms(factorized, ([batch] for batch in batches))


def _by_basis(factorized: FactorizedModel) -> list[list[Factors]]:
    """The layers of each basis, and each layer that has none."""
    groups = collections.defaultdict(list)
    for factors in factorized.factorization.layers:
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
