"""The fields of a COCO file, each converted to its type. A `ValueError` says what one should be."""

import math
from typing import Any

import numpy as np

from keras_sharedbasis.data.names import whole_number

_TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0, "": 0, "none": 0, "null": 0}


def number(value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(result := float(value)):
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("a number")


def whole(value: Any) -> int:
    if not (result := number(value)).is_integer() or abs(result) >= 2**53:
        raise ValueError("a whole number")
    return int(result)


def identifier(value: Any) -> int | str:
    """One key for 7, 7.0 and "7". "007" is a name of its own."""
    if isinstance(value, str) and (text := value.strip()):
        as_number = (
            None
            if text.startswith("0") and text.isdigit() and len(text) > 1
            else whole_number(text)
        )
        return text if as_number is None else as_number
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    try:
        return whole(value)
    except ValueError:
        raise ValueError("a whole number or a name") from None


def name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ValueError("a name")
    return str(value).strip()


def flag(value: Any) -> int:
    text = str(value).strip().lower()
    if (result := _TRUTHS.get(text, whole_number(text))) not in (0, 1):
        raise ValueError("0 or 1")
    return result or 0


def box(value: Any) -> list[float]:
    """A box that was drawn backwards is turned round."""
    try:
        x, y, width, height = map(number, value if isinstance(value, list) else ())
    except ValueError:
        raise ValueError("four numbers: [x, y, width, height]") from None
    return [x + min(width, 0), y + min(height, 0), abs(width), abs(height)]


def enclosing_box(turned: list[float], degrees: float) -> list[float]:
    """The upright box around one that is turned about its centre."""
    x, y, width, height = turned
    cos, sin = abs(math.cos(math.radians(degrees))), abs(math.sin(math.radians(degrees)))
    across, down = width * cos + height * sin, width * sin + height * cos
    return [round(v, 6) for v in (x + (width - across) / 2, y + (height - down) / 2, across, down)]


def mask(value: Any, width: int, height: int) -> list[list[float]] | dict[str, Any]:
    """Polygons, of which there may be none, or an RLE of the image's size."""
    if not value:
        return []
    if isinstance(value, dict):
        return _rle(value, width, height)
    try:
        if not isinstance(value, list):
            raise TypeError
        if not isinstance(value[0], list):
            value = [value]
        elif all(len(point) == 2 for point in value):
            value = [[coordinate for point in value for coordinate in point]]
        return [polygon for polygon in map(_polygon, value) if len(polygon) >= 6]
    except (TypeError, ValueError, OverflowError):
        raise ValueError("polygons, each a list of x and y in turn") from None


def _polygon(value: Any) -> list[float]:
    if not isinstance(value, list):
        raise TypeError
    if value and isinstance(value[0], list):
        value = [coordinate for point in value for coordinate in point]
    polygon = list(map(float, value))
    if len(polygon) % 2 or not math.isfinite(sum(polygon)):
        raise ValueError
    return polygon


def _rle(value: dict[str, Any], width: int, height: int) -> dict[str, Any]:
    """pycocotools trusts these numbers with its memory."""
    try:
        counts = value["counts"]
        counts = counts if isinstance(counts, str) else [whole(count) for count in counts]
        runs = _unpack_runs(counts) if isinstance(counts, str) else np.array(counts)
        size = [whole(side) for side in value["size"]]
        if size == [height, width] and runs.min() >= 0 and runs.sum() == width * height:
            return {"size": size, "counts": counts}
    except (KeyError, TypeError, ValueError, IndexError):
        pass
    raise ValueError(f"an RLE that covers its image of {width}×{height}")


def _unpack_runs(text: str) -> np.ndarray:
    """Each run is a signed number in base 32, and from the fourth on, a change from two before."""
    codes = np.frombuffer(text.encode("ascii"), "uint8").astype("int64") - ord("0")
    ends = np.flatnonzero(codes & 32 == 0)
    starts = np.concatenate([[0], ends[:-1] + 1])
    lengths = ends + 1 - starts
    if ends[-1] != len(codes) - 1 or lengths.max() > 7 or not 0 <= codes.min() <= codes.max() < 64:
        raise ValueError
    shifts = 5 * (np.arange(len(codes)) - starts.repeat(lengths))
    runs = np.add.reduceat((codes & 31) << shifts, starts) - ((codes[ends] >> 4) << 5 * lengths)
    runs[1::2], runs[2::2] = runs[1::2].cumsum(), runs[2::2].cumsum()
    return runs
