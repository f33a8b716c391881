"""The linear algebra: bases, unique filters and coefficients that keep the layers' outputs."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from keras_sharedbasis.utils.errors import UserError

_ALTERNATIONS = 3
_DESCENT_STEPS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Subspace:
    """Filters whose span is searched in place of all filters, and a kernel in their terms."""

    filters: np.ndarray
    kernel: np.ndarray


@dataclasses.dataclass(eq=False)
class FitProblem:
    """A kernel as a matrix with a filter in each column, and what weighs an error in it."""

    kernel: np.ndarray
    covariance: np.ndarray  # A, of the patches that the filters see
    weighted: np.ndarray  # T, with T Tᵀ = kernel G kernelᵀ
    span: np.ndarray | None = None  # the filters in whose terms the others are given, if any

    @classmethod
    def of(
        cls,
        kernel: np.ndarray,
        covariance: np.ndarray,
        weighted: np.ndarray,
        span: np.ndarray | None,
    ) -> "FitProblem":
        """Only T Tᵀ matters, so a wide T is replaced by a square one."""
        if weighted.shape[1] > len(weighted):
            weighted = np.asarray(np.linalg.qr(weighted.T, "r")).T
        return cls(kernel, covariance, weighted, span)

    @functools.cached_property
    def own_filters(self) -> tuple[np.ndarray, np.ndarray]:
        """The best filters of its own in order, and the error with 0, 1, 2... of them."""
        spectrum, directions = np.linalg.eigh(self.weighted.T @ (self.covariance @ self.weighted))
        return self.weighted @ directions[:, ::-1], _tail_sums(spectrum)


@contextlib.contextmanager
def refusing_degenerate_images() -> Iterator[None]:
    """A covariance cannot be decomposed if a layer is given the same values on every image."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise UserError(
            "The calibration images give some layer too little variation to fit it. Use a few "
            "hundred varied ones, in the range that the model takes."
        ) from None


def _tail_sums(rising_spectrum: np.ndarray) -> np.ndarray:
    return np.append(np.cumsum(rising_spectrum.clip(0))[::-1], 0)


def joint_basis(problems: list[FitProblem]) -> np.ndarray:
    """Filters in order of use to all the layers, were their patches all like the mean."""
    sizes = [np.trace(problem.covariance) for problem in problems]
    pairs = list(zip(problems, sizes, strict=True))
    root = linalg.cholesky(sum(problem.covariance / size for problem, size in pairs))
    whitened = root @ np.hstack([problem.weighted * size**0.5 for problem, size in pairs])
    return linalg.solve_triangular(root, np.linalg.eigh(whitened @ whitened.T)[1][:, ::-1])


def error_curves(problem: FitProblem, basis: np.ndarray, ranks: list[int]) -> list[np.ndarray]:
    """For each shared rank, the layer's error with 0, 1, 2... unique filters."""
    root = linalg.cholesky(problem.covariance)
    whitened = root @ problem.weighted
    explained = np.linalg.qr(root @ basis[:, : max(ranks)])[0].T @ whitened
    gram, curves = whitened.T @ whitened, []
    for rank in ranks:
        spectrum = np.linalg.eigvalsh(gram - explained[:rank].T @ explained[:rank])
        curves.append(_tail_sums(spectrum))
    return curves


def coefficients(problem: FitProblem, filters: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The mix of `filters` whose responses are nearest to those of `kernel`."""
    weighted = problem.covariance @ filters
    return np.linalg.solve(filters.T @ weighted, weighted.T @ kernel)


def unique_filters(problem: FitProblem, basis: np.ndarray, rank: int) -> np.ndarray:
    """Orthonormal filters, orthogonal to `basis`, that best supply what it lacks."""
    if not rank:
        return basis[:, :0]
    if not basis.size:
        return orthonormal(problem.own_filters[0], rank)
    missing = problem.weighted - basis @ coefficients(problem, basis, problem.weighted)
    directions = np.linalg.eigh(missing.T @ problem.covariance @ missing)[1][:, ::-1][:, :rank]
    together = np.hstack([basis, missing @ directions])
    return orthonormal(together, basis.shape[1] + rank)[:, basis.shape[1] :]


def orthonormal(filters: np.ndarray, rank: int) -> np.ndarray:
    """`rank` orthonormal columns that span the first filters, and more if there are too few."""
    missing = max(rank - filters.shape[1], 0)
    return np.linalg.qr(np.pad(filters[:, :rank], ((0, 0), (0, missing))))[0]


def refine_basis(
    problems: list[FitProblem], unique_ranks: list[int], basis: np.ndarray
) -> np.ndarray:
    """Alternate between coefficients and basis, now with each layer's own patches.

    Returns orthonormal columns.
    """
    basis = np.linalg.qr(basis)[0]
    for _ in range(_ALTERNATIONS if basis.shape[1] < len(basis) else 0):
        mixes, gradient = [], np.zeros_like(basis)
        for problem, rank in zip(problems, unique_ranks, strict=True):
            filters = np.hstack([unique_filters(problem, basis, rank), basis])
            mix = coefficients(problem, filters, problem.weighted)
            gradient += problem.covariance @ (problem.weighted - filters @ mix) @ mix[rank:].T
            mixes.append(mix[rank:] @ mix[rank:].T)
        basis = np.linalg.qr(basis + _solve_for_basis(problems, mixes, gradient))[0]
    return basis


def _solve_for_basis(
    problems: list[FitProblem], mixes: list[np.ndarray], gradient: np.ndarray
) -> np.ndarray:
    """Conjugate gradients on Σ A · X · mix = gradient, preconditioned by the mean of each."""
    sizes = [np.trace(problem.covariance) for problem in problems]
    left = np.linalg.inv(sum(a.covariance / size for a, size in zip(problems, sizes, strict=True)))
    right = linalg.pinvh(sum(mix * size for mix, size in zip(mixes, sizes, strict=True)))
    solution, direction, previous = np.zeros_like(gradient), np.zeros_like(gradient), np.inf
    for _ in range(_DESCENT_STEPS):
        preconditioned = left @ gradient @ right
        residual = np.vdot(gradient, preconditioned)
        direction = preconditioned + residual / previous * direction
        curved = sum(a.covariance @ direction @ mix for a, mix in zip(problems, mixes, strict=True))
        if not (residual > 0 and (curvature := np.vdot(direction, curved)) > 0):
            break
        solution += residual / curvature * direction
        gradient, previous = gradient - residual / curvature * curved, residual
    return solution


def factors(
    problem: FitProblem, basis: np.ndarray, unique_rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal filters, the unique ones first, and the coefficients that go with them."""
    filters = np.hstack([unique_filters(problem, basis, unique_rank), basis])
    mix = coefficients(problem, filters, problem.kernel)
    if problem.span is None:
        return filters, mix
    if basis.size:  # a span that layers share is orthonormal, and their basis must stay the same
        return problem.span @ filters, mix
    filters, triangle = np.linalg.qr(problem.span @ filters)
    return filters, triangle @ mix


def components(problem: FitProblem, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Filters and coefficients of which the first r, for any r, are the best of rank r."""
    filters = np.linalg.qr(problem.own_filters[0][:, :rank])[0]
    lower = np.linalg.cholesky(filters.T @ problem.covariance @ filters)
    filters = linalg.solve_triangular(lower, filters.T, lower=True).T
    mix = (problem.covariance @ filters).T @ problem.kernel
    return filters if problem.span is None else problem.span @ filters, mix
