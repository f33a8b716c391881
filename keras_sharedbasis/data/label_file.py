"""A file that names a model's classes in order, such as Teachable Machine's `labels.txt`."""

import collections
import json
import re
from collections.abc import Sequence
from pathlib import Path

from keras_sharedbasis.data.class_names import readable_names
from keras_sharedbasis.data.names import tidy_name
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.tables.text import decode_text
from keras_sharedbasis.utils.errors import UserError, some_of

_LABELS_NAME = "labels.txt"
_MAX_BYTES = 2**24
_MAX_TITLE_LINES = 3
_FEWEST_DISTINCT = 0.9  # of the names, as a fraction: a long list may repeat a few
_NUMBER = r"""["']?(?P<number>\d{1,9})["']?"""
_SEPARATOR = r"\s*[,;:|=]\s*"
_NUMBER_FIRST = re.compile(rf"{_NUMBER}(?:{_SEPARATOR}|[.)]?\s+(?:-\s+)?)(?P<name>.+)")
_NUMBER_LAST = re.compile(rf"(?P<name>.+?)(?:{_SEPARATOR}|\s+){_NUMBER}")
_SYNSET = re.compile(r"(n\d{8})\b.*")


def _labels_beside(model_file: Path) -> Path | None:
    """The `labels.txt` in a model's folder, if there is one."""
    spellings = (_LABELS_NAME, _LABELS_NAME.capitalize(), _LABELS_NAME.upper())
    if not model_file.is_file():  # a run names its own classes
        return None
    return next(filter(Path.is_file, map(model_file.with_name, spellings)), None)


def names_beside(model_file: Path, units: int) -> tuple[str, ...] | None:
    """The names in a `labels.txt` beside the model, if they fit it. A notice says which it is."""
    if (path := _labels_beside(model_file)) is None:
        return None
    try:
        names = read_class_names(path, units)
    except UserError as error:  # it may be another model's
        note(f"Not using the labels beside the model. {error}")
        return None
    note(f'Taking the classes from "{path}": {some_of(names)}.')
    return names


def read_class_names(path: Path, units: int) -> tuple[str, ...]:
    """Read a name from each line, with or without its number, or from a JSON list or mapping.

    Args:
        path: The file.
        units: How many scores the model gives. One scores the second of two classes.

    Returns:
        Distinct names, in the order of the model's classes.

    Raises:
        UserError: If the file is missing or too large, or names another number of classes.
    """
    if not path.is_file():
        raise UserError(f'No file of labels at "{path}". Check the path.')
    if path.stat().st_size > _MAX_BYTES:
        raise UserError(f'"{path}" is over the limit of 16 MiB. Give one class name on each line.')
    text = decode_text(path.read_bytes(), path).rstrip("\x1a\0")
    lines = _json_lines(text) or _lines(text)
    names = [_unquoted(name) for name in _by_number(lines) or lines]
    if units == 1 and len(names) == 1:
        names.insert(0, f"not {names[0]}")
    if len(names) != max(units, 2):
        raise UserError(
            f'"{path}" has {len(names):,} names, but the model scores {max(units, 2):,} classes. '
            "Give one on each line, in the model's order."
        )
    if all(map(_SYNSET.fullmatch, names)):
        names = list(readable_names([_SYNSET.sub(r"\1", name) for name in names]))
    uses = collections.Counter(names)  # ImageNet has two cranes
    return tuple(name if uses[name] == 1 else f"{name} ({n})" for n, name in enumerate(names))


def _lines(text: str) -> list[str]:
    """Without blank lines, comments, and the empty cells that a spreadsheet adds."""
    lines = (tidy_name(line).strip(",; ") for line in re.split(r"[\r\n]", text))
    return [line for line in lines if _unquoted(line) and not line.startswith("# ")]


def _json_lines(text: str) -> list[str] | None:
    """A list of names, names by number, or Keras's `class_indices`: numbers by name."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if isinstance(content, list):
        content = dict(enumerate(content))
    elif isinstance(content, dict) and all(isinstance(value, int) for value in content.values()):
        content = {number: name for name, number in content.items()}
    if not isinstance(content, dict):
        return None
    # Keras's own ImageNet index has a synset and a word for each number.
    return [
        f"{number}: {name[0] if isinstance(name, list) and name else name}"
        for number, name in content.items()
    ]


def _by_number(lines: Sequence[str]) -> list[str] | None:
    """The names in the order of their numbers, if each line after any title has the next one."""
    for pattern, first_numbers in ((_NUMBER_FIRST, (0, 1)), (_NUMBER_LAST, (0,))):
        matches = [pattern.fullmatch(line) for line in lines]
        rows = [(int(match["number"]), match["name"]) for match in matches if match]
        titles = len(lines) - len(rows)
        if len(rows) < 2 or titles > _MAX_TITLE_LINES or any(matches[:titles]):
            continue
        numbers, names = zip(*sorted(rows), strict=True)
        is_counted = numbers == tuple(range(numbers[0], numbers[0] + len(rows)))
        # In "grade 0" and "grade 1", or in "2 euros" and "3 euros", the number is part of the name.
        are_names = len(set(names)) > _FEWEST_DISTINCT * len(names)
        if is_counted and numbers[0] in first_numbers and are_names:
            return list(names)
    return None


def _unquoted(name: str) -> str:
    is_quoted = len(name) > 1 and name[0] == name[-1] and name[0] in "\"'"
    return name[1:-1].strip() if is_quoted else name
