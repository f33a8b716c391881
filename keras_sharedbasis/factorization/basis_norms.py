"""Giving each BN between filters and coefficients the statistics that it will meet in training.

A fit leaves these BNs doing nothing at inference. In training they would still normalise their
inputs, and the first step would begin from another function.
"""

import collections
from collections.abc import Iterable, Sequence

import keras
import numpy as np
from keras import ops

from keras_sharedbasis.factorization.applying import FactorizedModel, Replacement
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.graph.steps import call_on_inputs
from keras_sharedbasis.graph.watching import watching
from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import Tensor

_SMALLEST_VARIANCE = 1e-6  # of a layer's responses on average, for them to have told anything
_VARIANCE_FLOOR = 0.01  # for each response, beside that average


def estimate_basis_norms(
    factorized: FactorizedModel, batches: Iterable[Sequence[np.ndarray]]
) -> None:
    """The model's function at inference stays as it is. A batch has an array for each input."""
    model, layers, norms = factorized.model, {}, []
    for factors in factorized.factorization.layers:
        new = factorized.replacement_of(factors)
        if (norm := new.basis_norm) is not None:
            layers[new.filters_layer] = factors, new
            if norm.trainable:
                norms.append(norm)
    sums: dict[keras.Layer, np.ndarray] = collections.defaultdict(lambda: np.zeros((3, 1)))

    def note(layer: keras.Layer, x: Tensor, _: Tensor) -> None:
        rows = _responses(x, *layers[layer])
        sums[layer] = sums[layer] + [np.ones_like(rows).sum(0), rows.sum(0), np.square(rows).sum(0)]

    # The model's own BNs must use their batch's statistics: an untrained one has no others.
    state = [(variable, variable.numpy()) for variable in model.non_trainable_variables]
    for norm in norms:
        norm.trainable = False
    with watching(layers, note):
        for batch in batches:
            call_on_inputs(model, batch, training=True)
    for norm in norms:
        norm.trainable = True
    for variable, value in state:
        variable.assign(value)

    for layer, (count, total, squares) in sums.items():
        mean = total / count
        variance = squares / count - np.square(mean)
        if variance.mean() > _SMALLEST_VARIANCE and variance.max() < np.finfo("float32").max:
            _normalise(layers[layer][1], mean, variance.clip(_VARIANCE_FLOOR * variance.mean()))


def _responses(x: Tensor, factors: Factors, new: Replacement) -> np.ndarray:
    """Those of the layer's filters, with a row for each position."""
    basis = None if new.basis is None else new.basis.kernel
    filters = ops.concatenate([kernel for kernel in (new.unique, basis) if kernel is not None], -1)
    filters = ops.reshape(filters, (*factors.unfolding.filter_window, -1, factors.rank))
    responses = kernels().convolve(
        ops.cast(x, "float32"), filters, factors.unfolding.filter_geometry
    )
    return ops.convert_to_numpy(responses).reshape(-1, factors.rank).astype("float64")


def _normalise(new: Replacement, mean: np.ndarray, variance: np.ndarray) -> None:
    """The coefficients take over the responses' scale, as they do in a net trained from scratch."""
    norm = new.basis_norm
    assert norm is not None
    deviation = np.sqrt(variance + norm.epsilon)
    norm.moving_mean.assign(mean)
    norm.moving_variance.assign(variance)
    norm.beta.assign(mean / deviation)
    new.coefficients.assign(new.coefficients.numpy() * deviation[:, None])
