"""Several classifiers on the same images, as the rows and the plot of `sharedbasis compare`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from keras_sharedbasis.config.families import paper_errors
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.model_inputs import examples_for
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.inference.paired import paired_difference
from keras_sharedbasis.inference.scoring import Scorer
from keras_sharedbasis.utils.console import printable
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.plotting import save_figure

Row = dict[str, Any]

_PAPER_DATA = {10: "CIFAR-10", 100: "CIFAR-100", 1000: "ImageNet"}  # by their number of classes
_COSTS = {"parameters": "Parameters", "macs": "MACs", "bytes": "File size (bytes)"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """One model's answers. Entries with the same `group` are seeds of one experiment."""

    name: str
    group: str
    signature: Signature
    hits: np.ndarray  # for each image: 1 if right, 0 if wrong, and NaN if it was unreadable
    costs: dict[str, int]  # those that are known, of "parameters", "macs" and "bytes"


def hits_of(scorer: Scorer, images: ImageSet) -> np.ndarray:
    """`Entry.hits`, on images that are labelled by the model's classes."""
    hits = np.full(len(images), np.nan)
    for indices, logits in scorer(examples_for(images, scorer.signature)):
        hits[indices] = logits.argmax(1) == images.labels[indices]
    return hits


def summarize(entries: Sequence[Entry]) -> dict[str, Any]:
    """A row for each group, in the order given. Differences are from the first row."""
    if len({len(entry.hits) for entry in entries}) > 1:
        raise UserError("The data changed while it was being read. Run the command again.")
    readable = ~np.isnan([entry.hits for entry in entries]).any(0)
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.group, []).append(entry)
    hits = [np.array([entry.hits[readable] for entry in seeds]) for seeds in groups.values()]
    rows = [_row(seeds, own.mean(1)) for seeds, own in zip(groups.values(), hits, strict=True)]
    for row, own in zip(rows[1:], hits[1:], strict=True):
        row["difference"] = dataclasses.asdict(paired_difference(own, hits[0]))
    return {"images": int(readable.sum()), "skipped_images": int((~readable).sum()), "rows": rows}


def _row(seeds: Sequence[Entry], accuracies: np.ndarray) -> Row:
    first = seeds[0]
    return {
        "name": first.name,
        "runs": [
            {"name": entry.name, "top1": float(top1)}
            for entry, top1 in zip(seeds, accuracies, strict=True)
        ],
        "top1": float(accuracies.mean()),
        "top1_std": float(accuracies.std(ddof=1)) if len(seeds) > 1 else None,
        **{cost: first.costs.get(cost) for cost in _COSTS},
        "paper": _paper_result(first.signature),
        "difference": None,
    }


def _paper_result(signature: Signature) -> dict[str, Any] | None:
    """The paper's accuracy for this network, unless its head shows that it has another task."""
    error = paper_errors().get(signature.name)
    if error is None:
        return None
    classes = parse_name(signature.name).family.classes
    if len(signature.classes) != classes or classes not in _PAPER_DATA:
        return None
    return {"top1": round(1 - error / 100, 4), "data": _PAPER_DATA[classes]}


def plot_rows(rows: Sequence[Row], path: Path) -> None:
    """Accuracy against each cost that is known, with the standard deviation over seeds."""
    costs = [cost for cost in _COSTS if any(row[cost] for row in rows)]
    figure = Figure(figsize=(max(4 * len(costs), 7), 4 + len(rows) / 4), layout="constrained")
    panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
    handles = {}
    for axes, cost in zip(panels, costs, strict=True):
        for place, row in enumerate(rows):
            if row[cost]:
                spread = None if row["top1_std"] is None else 100 * row["top1_std"]
                marker = "osD^v"[place // 10 % 5]  # there are ten colours
                handles[place] = axes.errorbar(
                    row[cost], 100 * row["top1"], spread, marker=marker, color=f"C{place}"
                )
        axes.set_xlabel(_COSTS[cost])
        axes.set_xlim(0, 1.1 * max(row[cost] or 0 for row in rows))
        axes.xaxis.set_major_formatter(EngFormatter())
    panels[0].set_ylabel("Top-1 accuracy (%)")
    places = sorted(handles)
    labels = [f"{place + 1}. {printable(rows[place]['name'])[-70:]}" for place in places]
    legend = figure.legend([handles[p] for p in places], labels, loc="outside lower center")
    for text in legend.get_texts():
        text.set_parse_math(False)
    save_figure(figure, path)
