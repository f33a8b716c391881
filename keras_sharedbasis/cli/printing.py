"""Results, which go to stdout."""

import json
from collections.abc import Sequence
from typing import Any

from keras_sharedbasis.utils.console import format_table, printable

_MAX_LISTED_CLASSES = 120
_LOWEST_LISTED = 20


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2))


def print_metrics(metrics: dict[str, Any]) -> None:
    """One line for each number or name, with accuracies in percent."""
    for name, value in metrics.items():
        if name.endswith(("top1", "top5")):
            value = f"{value:.2%}"
        elif isinstance(value, int | float):
            value = f"{value:,}" if isinstance(value, int) else f"{value:.4g}"
        if isinstance(value, str):
            print(f"{name}: {printable(value)}")


def print_recalls(per_class: list[dict[str, Any]]) -> None:
    if len(per_class) > _MAX_LISTED_CLASSES:
        print(f"The lowest recalls of {len(per_class):,} classes (--json lists them all):")
        per_class = sorted(per_class, key=lambda row: row["recall"])[:_LOWEST_LISTED]
    rows = [(row["class"], f"{row['images']:,}", f"{row['recall']:.2%}") for row in per_class]
    print_table(("class", "images", "recall"), rows)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(format_table(header, rows))


def print_classes(answers: list[dict[str, Any]]) -> None:
    """A model of several labels gets a row for each that is likely, or else for the likeliest."""
    rows = [
        (answer["file"], found["label"], f"{found['probability']:.1%}")
        for answer in answers
        for found in answer.get("labels") or [answer]
    ]
    print_table(("file", "label", "probability"), rows)


def print_values(answers: list[dict[str, Any]]) -> None:
    """One linear unit that may be a logit also gets the class that it would stand for."""
    header = ["file", "value"]
    if answers and "label" in answers[0]:
        header.append("class, if it is a logit")
    rows = []
    for answer in answers:
        values = answer.get("values") or [answer["value"]]
        rows.append([answer["file"], " ".join(f"{value:.6g}" for value in values)])
        if "label" in answer:
            rows[-1].append(answer["label"])
    print_table(header, rows)


def print_detections(answers: list[dict[str, Any]]) -> None:
    rows = [
        (
            answer["file"],
            found["label"],
            f"{found['score']:.2f}",
            *(f"{v:.0f}" for v in found["box"]),
        )
        for answer in answers
        for found in answer["detections"]
    ]
    print_table(("file", "label", "score", "x0", "y0", "x1", "y1"), rows)
