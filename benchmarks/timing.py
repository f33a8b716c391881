"""Timing contenders in turn, so that a drift of the machine falls on all alike."""

import statistics
import time
from collections.abc import Callable, Mapping


def interleave(
    contenders: Mapping[str, Callable[[], object]], rounds: int, warm_up: int = 2
) -> dict[str, list[float]]:
    """Each contender's seconds in each round."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(-warm_up, rounds):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            start = time.perf_counter()
            contenders[name]()
            if number >= 0:
                seconds[name].append(time.perf_counter() - start)
    return seconds


def print_speed_up(work: str, seconds: Mapping[str, list[float]], ours: str, other: str) -> None:
    """A row of docs/performance.md: the median of the rounds' ratios, and their quartiles."""
    ratios = [b / a for a, b in zip(seconds[ours], seconds[other], strict=True)]
    low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
    times = " / ".join(f"{1000 * statistics.median(seconds[n]):,.1f}" for n in (ours, other))
    print(f"| {work} | {other} | {times} | {median:.2f} | {low:.2f}–{high:.2f} |", flush=True)
