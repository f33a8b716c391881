"""Rounding a kernel to 4-bit integers and a scale for each filter, while keeping its outputs.

This is GPTQ (Frantar et al., 2022): the weights are rounded one input at a time, and those still
to come make up for the error, as far as their inputs are correlated with it.
"""

import numpy as np
from scipy import linalg

LOWEST, HIGHEST = -8, 7

_CLIPPINGS = np.geomspace(1, 0.05, 20)  # of a filter's largest weight
# Making up for errors favours a coarser scale than plain rounding does.
_SCALES_TRIED = np.array([0.9, 1.0, 1.12, 1.27], "float32")
_BLOCK = 64


def round_kernel(kernel: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`kernel` has a column for each filter, and `covariance` is that of its inputs."""
    order = np.argsort(-np.diag(covariance), kind="stable")
    kernel = kernel[order].astype("float32")
    feedback, pivots = _decompose(covariance[np.ix_(order, order)])
    scales = np.outer(_SCALES_TRIED, _scales_for_plain_rounding(kernel, np.diag(covariance)[order]))
    rounded, errors = _round_in_turn(np.tile(kernel, len(scales)), scales.ravel(), feedback, pivots)
    best, filters = errors.reshape(scales.shape).argmin(0), np.arange(kernel.shape[1])
    return rounded.reshape(-1, *scales.shape)[:, best, filters][np.argsort(order)]


def _decompose(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`U` and `d` of `covariance = U diag(d) Uᵀ`, where `U` is upper triangular, with ones."""
    upper = linalg.cholesky(covariance[::-1, ::-1], lower=True, check_finite=False)[::-1, ::-1]
    roots = np.diag(upper)
    return (upper / roots).astype("float32"), np.square(roots / roots.max()).astype("float32")


def _scales_for_plain_rounding(kernel: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Clipping pays where a filter's largest weights read inputs that hardly vary."""
    largest = np.abs(kernel).max(0).clip(1e-20)
    scales = np.outer(_CLIPPINGS, largest / HIGHEST).astype("float32")
    weights = (variances / variances.max()).astype("float32")
    errors = [weights @ np.square(_nearest(kernel, scale) - kernel) for scale in scales]
    return scales[np.argmin(errors, 0), np.arange(kernel.shape[1])]


def _nearest(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.rint(values / scales).clip(LOWEST, HIGHEST) * scales


def _round_in_turn(
    kernel: np.ndarray, scales: np.ndarray, feedback: np.ndarray, pivots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rounded kernel, and each filter's squared error in its outputs, up to a factor."""
    rounded, changes = np.empty_like(kernel), np.empty_like(kernel)
    errors = np.zeros_like(scales)
    for start in range(0, len(kernel), _BLOCK):
        block = slice(start, start + _BLOCK)
        wanted = kernel[block] + feedback[:start, block].T @ changes[:start]
        for row, values in enumerate(wanted, start):
            values += feedback[start:row, row] @ changes[start:row]
            rounded[row] = _nearest(values, scales)
            changes[row] = kernel[row] - rounded[row]
        errors += pivots[block] @ np.square(wanted - rounded[block])
    return rounded, errors
