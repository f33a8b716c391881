"""What a search leaves behind: a table, a plot, a winner and the command that trains it."""

import dataclasses
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_sharedbasis.config.settings import TrainSettings, flag
from keras_sharedbasis.inference.paired import paired_difference
from keras_sharedbasis.utils.console import printable
from keras_sharedbasis.utils.plotting import save_figure
from keras_sharedbasis.utils.tables import write_csv

_COSTS = {"parameters": "Parameters (millions)", "macs": "MACs (millions)"}
_SIGNIFICANCE = 0.05


@dataclasses.dataclass(frozen=True)
class Result:
    trial: str
    model: str
    ortho_weight: float
    epochs: int
    parameters: int
    macs: int
    val_top1: float
    val_top1_low: float  # of Wilson's 95% interval
    val_top1_high: float
    on_front: bool = False  # by parameters or by MACs
    ties_with_best: bool = False


def pareto_front(results: list[Result], cost: str) -> list[Result]:
    """The results that nothing as cheap beats, from the cheapest up."""
    front: list[Result] = []
    for result in sorted(results, key=lambda r: (getattr(r, cost), -r.val_top1)):
        if not front or result.val_top1 > front[-1].val_top1:
            front.append(result)
    return front


def judged(results: list[Result], hits: Mapping[str, np.ndarray | None]) -> list[Result]:
    """The results, marked by whether they are on a front and whether they tie with the best.

    A tie is a difference that McNemar's test does not find. Where a trial's `hits` were not kept,
    it is a score within the best one's interval.
    """
    best = max(results, key=lambda result: result.val_top1, default=None)
    front = [result for cost in _COSTS for result in pareto_front(results, cost)]

    def ties(result: Result) -> bool:
        assert best is not None
        own, other = hits[result.trial], hits[best.trial]
        if own is None or other is None:
            return result.val_top1 >= best.val_top1_low
        read = ~np.isnan(own + other)
        return paired_difference(own[None, read], other[None, read]).p_value >= _SIGNIFICANCE

    return [
        dataclasses.replace(result, on_front=result in front, ties_with_best=ties(result))
        for result in results
    ]


def winner_of(results: list[Result]) -> Result:
    """Of `judged` results: the one with the fewest parameters that ties with the best."""
    return next(result for result in pareto_front(results, "parameters") if result.ties_with_best)


def write_table(results: list[Result], baseline: Result | None, path: Path) -> None:
    """Each row is a trial, so the baseline is in columns."""
    beside = {f"baseline_{name}": getattr(baseline, name, "") for name in ("val_top1", *_COSTS)}
    header = [*(field.name for field in dataclasses.fields(Result)), *beside]
    write_csv(path, header, [(*dataclasses.astuple(r), *beside.values()) for r in results])


def plot_front(results: list[Result], baseline: Result | None, family: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(printable(family), parse_math=False)
    winner = winner_of(results)
    for axes, cost in zip(figure.subplots(1, 2, sharey=True), _COSTS, strict=True):
        front = pareto_front(results, cost)
        series: dict[str, tuple[list[Result], dict[str, Any]]] = {
            "trials, with 95% intervals": (results, {"fmt": "o", "color": "0.7"}),
            "Pareto front": (front, {"fmt": "o-", "drawstyle": "steps-post"}),
            "winner": ([winner], {"fmt": "D", "color": "C1", "markersize": 9}),
            "baseline": ([baseline] if baseline else [], {"fmt": "*", "color": "C3", "ms": 13}),
        }
        for label, (chosen, style) in series.items():
            if chosen:
                sizes = [getattr(result, cost) / 1e6 for result in chosen]
                top1, low, high = 100 * np.transpose(
                    [(r.val_top1, r.val_top1_low, r.val_top1_high) for r in chosen]
                )
                margins = np.clip([high - top1, top1 - low], 0, None)
                axes.errorbar(sizes, 100 - top1, margins, label=label, elinewidth=0.8, **style)
        for result in front:
            place = getattr(result, cost) / 1e6, 100 - 100 * result.val_top1
            axes.annotate(result.trial, place, (5, 5), textcoords="offset points", fontsize=8)
        axes.set_xlabel(_COSTS[cost])
    figure.axes[0].set_ylabel("Validation error (%)")
    figure.axes[0].legend()
    save_figure(figure, path)


def training_command(settings: TrainSettings) -> str:
    """The command that trains with these settings, quoted for a POSIX shell."""
    words, defaults = ["sharedbasis", "train"], TrainSettings().as_json()
    for name, value in settings.as_json().items():
        if value != defaults[name]:
            words += [flag(name)] if value is True else [flag(name), str(value)]
    return shlex.join(words)
