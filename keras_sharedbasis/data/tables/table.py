"""Rows of cells, whatever file they came from, as a table with a column of image names."""

import array
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from keras_sharedbasis.data.files.tree import IMAGE_SUFFIXES
from keras_sharedbasis.data.names import words_of

Row = tuple[str, ...]

_START_ROWS = 200  # enough to tell a table's shape
_FILE_HEADER = re.compile(r"(image|img|file|photo|picture|f)?(s|id|idcode|code|name|path|file)*")


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    header: Row | None
    columns: list[list[str]]
    lines: Sequence[int]  # where each row is in the file
    file_column: int
    sheet: str | None = None  # its name, in a workbook that has several

    @property
    def source(self) -> str:
        return source_name(self.path, self.sheet)

    @property
    def names(self) -> list[str]:
        return self.columns[self.file_column]

    def title(self, column: int) -> str:
        return (self.header and self.header[column]) or str(column + 1)

    def key(self, column: int) -> str:
        """A column's heading in lower-case letters alone."""
        return "".join(words_of(self.header[column])) if self.header else ""

    def where(self, row: int) -> str:
        return f'Line {self.lines[row]} of "{self.source}"'


def source_name(path: Path, sheet: str | None) -> str:
    return str(path) if sheet is None else f"{path}[{sheet}]"


def tidy_row(cells: Iterable[str]) -> Row:
    """Without outer spaces, or empty cells at its end."""
    row = list(map(str.strip, cells))
    while row and not row[-1]:
        row.pop()
    return tuple(row)


def has_image_suffix(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


@dataclasses.dataclass(frozen=True)
class Shape:
    """Where a table lies among the rows of a file."""

    score: tuple[int, ...] = (0,)
    file_column: int = 0
    header: Row | None = None
    first_line: int = 1
    width: int = 1

    @property
    def names_images(self) -> bool:
        return bool(self.score[0])


def build_table(
    path: Path, shape: Shape, rows: Iterable[tuple[int, Row]], sheet: str | None = None
) -> Table:
    """`rows` come with their line numbers, and those of the body are no wider than `shape`."""
    width, header, lines = shape.width, shape.header, array.array("L")
    cells: list[str] = []  # row after row
    for line, row in rows:
        if line >= shape.first_line and row != header:
            lines.append(line)
            cells += row if len(row) == width else row + ("",) * (width - len(row))
    columns = [cells[column::width] for column in range(width)]
    header = header and header + ("",) * (width - len(header))
    return Table(path, header, columns, lines, shape.file_column, sheet)


def find_shape(all_rows: Iterable[tuple[int, Row]], is_image: Callable[[str], bool]) -> Shape:
    """The table that the first rows make, scored by how well its best column names images."""
    rows = dict(itertools.islice(all_rows, _START_ROWS))
    shapes = [Shape()]
    for column in range(min(max(map(len, rows.values()), default=0), 100)):
        cells = {line: row[column] for line, row in rows.items() if column < len(row)}
        found = set(filter(is_image, set(cells.values())))
        has_suffixes = any(map(has_image_suffix, found))
        # A column of labels or counts may name a few of the images 1.png, 2.png and so on.
        if not found or (not has_suffixes and 2 * len(found) < len(cells) - 1):
            continue
        first = next(n for n, cell in cells.items() if cell in found or has_image_suffix(cell))
        header, first = _find_header(rows, first, column)
        body = [row for line, row in rows.items() if line >= first]
        width = max(len(header or ()), sorted(map(len, body))[len(body) // 2], column + 1)
        heading = "".join(words_of(header[column])) if header else ""
        is_headed = bool(heading and _FILE_HEADER.fullmatch(heading))
        # "a/x.png,a/y.png" names an image under any separator, but only one cuts it into cells.
        score = (1, width > 1, has_suffixes, is_headed, is_headed and heading != "id", len(found))
        shapes.append(Shape(score, column, header, first, width))
    return max(shapes, key=lambda shape: shape.score)


def _find_header(rows: dict[int, Row], first: int, file_column: int) -> tuple[Row | None, int]:
    """The header, which may be below titles, and the first line after it."""
    body = [row for line, row in rows.items() if line >= first]
    width = sorted(map(len, body))[len(body) // 2]
    values = {cell for row in body for cell in enumerate(row) if cell[1]}
    for line in sorted((line for line in rows if line < first), reverse=True):
        row = rows[line]
        if len(row) <= file_column or (len(row) == 1 and width > 1):
            continue
        is_heading = _FILE_HEADER.fullmatch("".join(words_of(row[file_column])) or "?")
        has_digits = any(map(str.isdigit, row[file_column]))
        if (is_heading and not has_digits) or values.isdisjoint(enumerate(row)):
            return row, line + 1
        first = line  # a row whose image is missing
    return None, first
