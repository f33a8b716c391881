"""The start of a preset with coefficients: its baseline, factorised at the preset's ranks."""

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.applying import Replacement, apply_factorization
from keras_sharedbasis.factorization.description import Basis, Factorization, Factors
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs, working_shapes
from keras_sharedbasis.factorization.starts import ImageStart, WeightStart, by_basis
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import Graph, Step, basis_of
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.weights.from_baseline.copying import copy_by_name, ordinary_layers
from keras_sharedbasis.weights.from_baseline.norms import adapt_to_gains


def start_factorized(model: keras.Model, baseline: keras.Model, images: Calibration | None) -> None:
    """Fill all of `model` but its head."""
    shapes = working_shapes(baseline) if images is None else [images.shape[1:]]
    analysis = LayerAnalysis(baseline, made_up_inputs(baseline, shapes, 2))
    targets = {target.layer.name: target for target in analysis.targets}
    steps = [step for step in Graph(model).steps if isinstance(step.operation, CoefficientConv)]
    layers = {step: _factors(step, targets[step.operation.name]) for step in steps}
    factorized = apply_factorization(analysis, Factorization(tuple(layers.values()), 0.0))
    groups = by_basis(layers.values())
    if images is None:
        WeightStart(analysis, groups, shapes).fill(factorized)
    else:
        ImageStart(analysis, groups, signature_of(baseline), images).fill(factorized)

    for factors in layers.values():
        _resize_coefficients(factorized.replacement_of(factors), factors.target)
    copy_by_name(factorized.model, ordinary_layers(model))
    for step, factors in layers.items():
        _copy_factors(factorized.replacement_of(factors), step.operation, basis_of(step))


def _factors(step: Step, target: Target) -> Factors:
    """Each half of a `_double` stage's variable is fitted as a basis of its own."""
    layer, basis = step.operation, None
    if layer.shared_rank:
        first_filter = layer.basis_range[0] if layer.basis_range else 0
        name = f"{basis_of(step).name}_{first_filter}"
        basis = Basis.for_filters_of(target.whole, name, layer.shared_rank)
    return Factors(target.whole, layer.unique_rank, basis, layer.basis_norm)


def _resize_coefficients(fitted: Replacement, target: Target) -> None:
    """Make them as large as the old weights, so that training turns them as fast as those."""
    old_size, size = target.layer.kernel.numpy().std(), fitted.coefficients.numpy().std()
    if (norm := fitted.following_norm) is not None and old_size and size:
        fitted.coefficients.assign(fitted.coefficients * (old_size / size))
        adapt_to_gains(norm, old_size / size)


def _copy_factors(fitted: Replacement, layer: CoefficientConv, basis: SharedBasis | None) -> None:
    assert layer.coefficients is not None
    layer.coefficients.assign(fitted.coefficients)
    if layer.unique is not None:
        layer.unique.assign(fitted.unique)
    if layer.norm is not None and fitted.basis_norm is not None:
        layer.norm.set_weights(fitted.basis_norm.get_weights())
    if basis is not None and fitted.basis is not None:
        kernel = np.array(basis.kernel.numpy())
        layer.shared_filters(kernel)[:] = fitted.basis.kernel.numpy()
        basis.kernel.assign(kernel)
