"""A device's limits, as people type them. Imports no TensorFlow."""

import dataclasses
import math
import numbers
import re
from pathlib import Path
from typing import Any

from keras_sharedbasis.config.formats import Io, Target, format_of
from keras_sharedbasis.config.settings import flag
from keras_sharedbasis.utils.errors import UserError

Size = float | str | None

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_NUMBER = r"\d{1,3}(?:[,_]\d{3})+|\d*\.?\d+(?:e\d\d?)?"
_SIZE = re.compile(rf"({_NUMBER}) ?(?:(%)|([kmg]i?)?(?:b|bytes)?)", re.ASCII | re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Amount:
    """A count, or a fraction of something that is not known yet."""

    value: float
    is_fraction: bool

    def of(self, whole: int) -> int:
        return math.floor(round(self.value * whole if self.is_fraction else self.value, 6))


def parse_size(name: str, given: Size) -> Amount | None:
    """`500KB`, `256KiB`, `2M`, `50%` or a number. One below 1 is a fraction."""
    if given is None:
        return None
    value, is_percent = math.nan, False
    if isinstance(given, str) and (match := _SIZE.fullmatch(given.strip())):
        is_percent, unit = bool(match[2]), _UNITS[(match[3] or "").lower()]
        value = float(match[1].replace(",", "")) * unit / (100 if is_percent else 1)
    elif _is_number(given):
        value = float(given)
    if not 0 < value < math.inf:
        raise UserError(f"{_both(name)} must be a size such as 500KB, 2M or 50%, not {given!r}.")
    return Amount(value, is_percent or value < 1)


@dataclasses.dataclass(frozen=True)
class Limits:
    max_bytes: Amount | None
    max_macs: Amount | None
    max_ram: Amount | None
    max_drop: float | None
    minutes: float | None

    @classmethod
    def of(
        cls,
        max_bytes: Size,
        max_macs: Size,
        max_ram: Size,
        max_drop: float | None,
        minutes: float | None,
    ) -> "Limits":
        sizes = {"max_bytes": max_bytes, "max_macs": max_macs, "max_ram": max_ram}
        if max_drop is None and all(size is None for size in sizes.values()):
            raise UserError(
                "Give a limit: --max-bytes, --max-drop, --max-macs or --max-ram (in Python, "
                "max_bytes and so on)."
            )
        for name, value in {"max_drop": max_drop, "minutes": minutes}.items():
            if value is not None and not (_is_number(value) and 0 <= value < math.inf):
                raise UserError(f"{_both(name)} must be 0 or more, not {value!r}.")
        amounts = {name: parse_size(name, size) for name, size in sizes.items()}
        return cls(**amounts, max_drop=max_drop, minutes=minutes)

    def target(self, path: Path, io: Io | None, batch_size: int | None) -> Target:
        """A limit on RAM asks for a microcontroller's file: in integers, for one input."""
        if format_of(path) == "saved_model":
            raise UserError(f'Cannot write "{path}". Name a file that ends in .tflite or .onnx.')
        if self.max_ram is None:
            return Target(path, int8=True, io=io or "float32", batch_size=batch_size)
        if format_of(path) != "litert" or io == "float32":
            raise UserError(
                f"{_both('max_ram')} limits TFLite Micro's arena. Write a .tflite file, with "
                "integer input and output."
            )
        return Target(path, int8=True, io=io or "int8", batch_size=batch_size or 1)


def plot_path(path: Path) -> Path:
    """Where the plot that goes with a compressed file is written."""
    return path.with_name(f"{path.name}.png")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _both(name: str) -> str:
    return f"{flag(name)} ({name})"
