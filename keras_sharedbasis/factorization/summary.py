"""The lines that `factorize` and `share` both print."""

import collections
from collections.abc import Mapping

import keras

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.utils.errors import some_of


def tally_reasons(left_out: Mapping[keras.Layer, str]) -> tuple[dict[str, str], dict[str, int]]:
    """Why each layer stays, by its name, and how many parameters stay for each reason."""
    counts = collections.Counter[str]()
    for layer, reason in left_out.items():
        counts[reason] += adapter_for(layer).count_parameters()
    return {layer.name: why for layer, why in left_out.items()}, dict(counts.most_common())


def unconverted_lines(reasons: dict[str, str], counts: dict[str, int], whole: int) -> list[str]:
    return [
        f"Unconverted, {count / whole:.1%} of the parameters ({reason}): "
        f"{some_of([name for name, why in reasons.items() if why == reason], 6)}"
        for reason, count in counts.items()
    ]


def change_line(name: str, before: int, after: int) -> str:
    return f"{name}: {before:,} -> {after:,} ({after / before if before else 1:.1%})"
