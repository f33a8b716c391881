"""Whether two classifiers differ by more than the choice of test images explains."""

import dataclasses
from typing import Literal

import numpy as np
from scipy import stats


@dataclasses.dataclass(frozen=True)
class PairedDifference:
    """One accuracy less another, on the same images."""

    top1: float
    interval: tuple[float, float]  # 95%, from Student's t
    p_value: float  # two-sided
    test: Literal["mcnemar", "paired_t"]


def paired_difference(hits: np.ndarray, reference: np.ndarray) -> PairedDifference:
    """Both are `(seeds, images)`, and true where the answer was right. Seeds are averaged."""
    differences = hits.mean(0) - reference.mean(0)
    mean, count = float(differences.mean()), len(differences)
    if count < 2:
        return PairedDifference(mean, (-1.0, 1.0), 1.0, "mcnemar")
    error = float(stats.sem(differences))
    margin = float(stats.t.ppf(0.975, count - 1)) * error
    interval = (max(mean - margin, -1.0), min(mean + margin, 1.0))
    has_seeds = len(hits) > 1 or len(reference) > 1
    if has_seeds and np.ptp(differences) > 0:
        p_value = 2 * stats.t.sf(abs(mean) / error, count - 1)
        return PairedDifference(mean, interval, float(p_value), "paired_t")
    wins, disagreements = int((differences > 0).sum()), np.count_nonzero(differences)
    p_value = stats.binomtest(wins, disagreements).pvalue if disagreements else 1.0
    return PairedDifference(mean, interval, float(p_value), "mcnemar")
