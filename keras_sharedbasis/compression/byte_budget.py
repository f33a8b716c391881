"""A budget in a file's bytes, under which `share`'s allocation weighs ranks against bits."""

import dataclasses

import numpy as np

from keras_sharedbasis.deploy.four_bits.rounding import kernel_of
from keras_sharedbasis.deploy.four_bits.storage import Kernel, Storage
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.sharing.budget import Budget, known_costs
from keras_sharedbasis.sharing.candidates import Candidate
from keras_sharedbasis.sharing.cost import Cost
from keras_sharedbasis.sharing.measurements import Measurements

# The squared error that rounding one kernel typically adds, as a fraction of its outputs'. It only
# sets bytes aside. Which layers get four bits is decided later, by measuring each.
_ROUNDING_ERROR = 0.004


class _Bytes(Cost):
    """Each kernel counts at four bits wherever that is smaller."""

    unit = "bytes"
    is_saved_by_bases = is_always_priced = True

    def __init__(self, storage: Storage, of_model: int) -> None:
        self._storage, self._of_model = storage, of_model

    def of_model(self, analysis: LayerAnalysis) -> int:
        return self._of_model

    def of_kernel(self, target: Target) -> int:
        return self._of_layer(target, None)

    def of_factors(self, factors: Factors) -> int:
        overhead = 0
        if factors.basis:  # each use has its own operations, scales and bias
            kernel = _basis_kernel(factors.basis)
            overhead = self._storage.overhead(kernel.filters) + self._storage.patches(kernel)
        return overhead + self._of_layer(factors.target, factors)

    def of_basis(self, basis: Basis) -> int:
        kernel = _basis_kernel(basis)
        return kernel.weights - self._storage.saving(kernel, uses=0)

    def saving(self, target: Target, factors: Factors | None) -> int:
        return sum(self._storage.saving(k, len(target.calls)) for k in _kernels(target, factors))

    def _of_layer(self, target: Target, factors: Factors | None) -> int:
        as_int8 = (self._storage.as_int8(k, len(target.calls)) for k in _kernels(target, factors))
        return sum(as_int8) - self.saving(target, factors)


def _kernels(target: Target, factors: Factors | None) -> list[Kernel]:
    """Those that a layer holds itself."""
    if factors is None:
        return [kernel_of(target)]
    view = factors.unfolding
    unique = (view.filter_window, target.channels, factors.unique_rank, view.filter_geometry)
    mixing = (view.coefficient_window, factors.rank, target.filters, view.coefficient_geometry)
    kernels = [Kernel(*unique, view.filter_positions), Kernel(*mixing, target.positions)]
    return [kernel for kernel in kernels if kernel.filters]


def _basis_kernel(basis: Basis) -> Kernel:
    return Kernel(basis.window, basis.channels, basis.rank, Geometry.pointwise(len(basis.window)))


class ByteBudget(Budget):
    """`smallest_whole` is the size with no layer factorised, and each at its fewest bits."""

    def __init__(
        self, max_bytes: int, max_macs: int | None, storage: Storage, smallest_whole: int
    ) -> None:
        self._bytes, self._max_bytes = _Bytes(storage, smallest_whole), max_bytes
        known = {"max_bytes": self._bytes, "max_macs": known_costs()["max_macs"]}
        super().__init__({"max_bytes": max_bytes, "max_macs": max_macs}, known)

    def allowed(self, analysis: LayerAnalysis) -> np.ndarray:
        """Eight bits may take the file past `smallest_whole`."""
        return np.array([self._max_bytes, super().allowed(analysis)[1]])

    def variants(
        self, target: Target, candidate: Candidate, measurements: Measurements
    ) -> list[Candidate]:
        """At four bits, with more loss, and at eight, with more bytes."""
        factors = candidate.factors
        if not (saving := self._bytes.saving(target, factors)):
            return [candidate]
        unfolding = factors.unfolding if factors else target.whole
        whole = measurements.problems[unfolding].own_filters[1][0]
        error = candidate.error + _ROUNDING_ERROR * whole * (2 if factors else 1)
        return [
            dataclasses.replace(candidate, loss=measurements.loss(unfolding, error)),
            dataclasses.replace(
                candidate,
                costs=(candidate.costs[0] + saving, candidate.costs[1]),
                priced_costs=(candidate.priced_costs[0] + saving, candidate.priced_costs[1]),
            ),
        ]
