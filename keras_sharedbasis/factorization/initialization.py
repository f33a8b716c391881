"""Weights for a factorised model that keep what they can of the original's function."""

import dataclasses
from collections.abc import Mapping, Sequence

import keras
import numpy as np

from keras_sharedbasis.factorization import fitting
from keras_sharedbasis.factorization.applying import FactorizedModel
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.fitting import FitProblem
from keras_sharedbasis.factorization.targets import Target, Unfolding


@dataclasses.dataclass(eq=False)
class FactorWeights:
    """The numbers that stand for one layer's kernel."""

    factors: Factors
    filters: np.ndarray  # an orthonormal kernel, with the unique filters first
    coefficients: np.ndarray  # a kernel
    shift: np.ndarray  # what to add to the outputs


def fit_weights(
    layers: Sequence[Factors],
    problems: Mapping[Unfolding, FitProblem],
    mean_patches: Mapping[Target, np.ndarray],
    first_basis: np.ndarray | None = None,
    refine: bool = True,
) -> list[FactorWeights]:
    """Fit layers that have at most one basis among them, which starts from `first_basis`.

    To `refine` it takes most of the time, and pays where the layers' covariances differ.
    """
    users = [factors for factors in layers if factors.basis]
    if users:
        of_users = [problems[factors.unfolding] for factors in users]
        if first_basis is None:
            first_basis = fitting.joint_basis(of_users)[:, : users[0].shared_rank]
        if refine:
            basis = fitting.refine_basis(of_users, [u.unique_rank for u in users], first_basis)
        else:
            basis = fitting.orthonormal(first_basis, users[0].shared_rank)
    weights = []
    for factors in layers:
        unfolding, problem = factors.unfolding, problems[factors.unfolding]
        shared = basis if factors.basis else problem.kernel[:, :0]
        filters, mix = fitting.factors(problem, shared, factors.unique_rank)
        mean = mean_patches[factors.target]
        shift = mean.ravel() @ factors.target.whole.matrix()
        shift -= unfolding.mean_outputs(mean, filters, mix).sum(0)
        weights.append(FactorWeights(factors, *unfolding.kernels(filters, mix), shift))
    return weights


def assign_weights(factorized: FactorizedModel, weights: FactorWeights) -> None:
    """Give one layer's replacement these weights. A BN between its factors then does nothing."""
    target, unique_rank = weights.factors.target, weights.factors.unique_rank
    new = factorized.replacement_of(weights.factors)
    if new.unique is not None:
        new.unique.assign(weights.filters[..., :unique_rank].reshape(new.unique.shape))
    if new.basis is not None:
        new.basis.kernel.assign(weights.filters[..., unique_rank:])
    new.coefficients.assign(weights.coefficients.reshape(new.coefficients.shape))
    if (norm := new.basis_norm) is not None:
        norm.moving_variance.assign(np.full(weights.factors.rank, 1 - norm.epsilon))
    as_array = keras.ops.convert_to_numpy
    if new.bias is not None:
        new.bias.assign(as_array(target.layer.bias) + weights.shift)
    elif new.following_norm is not None:
        new.following_norm.moving_mean.assign(as_array(target.norm.moving_mean) - weights.shift)
