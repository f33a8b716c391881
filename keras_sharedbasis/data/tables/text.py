"""A table of images as people save it, to its columns."""

import array
import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from keras_sharedbasis.data.files.file_finder import FileFinder, check_size
from keras_sharedbasis.data.files.tree import IMAGE_SUFFIXES
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import words_of
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.utils.errors import UserError, first_line

Row = tuple[str, ...]

_SEPARATORS = ",;\t|:^~ "
_START_BYTES, _START_ROWS = 2**16, 200  # enough to tell a table's shape
_FILE_HEADER = re.compile(r"(image|img|file|photo|picture|f)?(s|id|idcode|code|name|path|file)*")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    header: Row | None
    columns: list[list[str]]
    lines: Sequence[int]  # where each row is in the file
    file_column: int

    @property
    def names(self) -> list[str]:
        return self.columns[self.file_column]

    def title(self, column: int) -> str:
        return (self.header and self.header[column]) or str(column + 1)

    def key(self, column: int) -> str:
        """A column's heading in lower-case letters alone."""
        return "".join(words_of(self.header[column])) if self.header else ""

    def where(self, row: int) -> str:
        return f'Line {self.lines[row]} of "{self.path}"'


def has_image_suffix(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def read_table(path: Path, finder: FileFinder) -> Table | None:
    """None if no column names any image that is there."""
    check_size(path)
    with path.open("rb") as file:
        start = _decode(file.read(_START_BYTES), path, is_whole=False)

    def is_image(name: str) -> bool:
        return bool(name and finder.candidates(name, path.parent))

    shapes = [_find_shape(start, separator, is_image) for separator in _SEPARATORS]
    best = max(shapes, key=lambda shape: shape.score)
    if not best.score[0]:
        return None
    check_not_output([path])
    width, header, lines = best.width, best.header, array.array("L")
    cells: list[str] = []  # row after row
    try:
        for line, row in _rows(_decode(path.read_bytes(), path), best.separator, strict=True):
            if line < best.first_line or row == header:
                continue
            if len(row) > width:
                raise UserError(
                    f'Line {line} of "{path}" has {len(row)} cells, and the table has {width} '
                    f"columns. Put quotation marks around a cell that holds {best.separator!r}."
                )
            lines.append(line)
            cells += row if len(row) == width else row + ("",) * (width - len(row))
    except csv.Error as error:
        raise UserError(
            f'"{path}" is not a valid table after line {lines[-1] if lines else 1} '
            f"({first_line(error)}). Check its quotation marks."
        ) from None
    columns = [cells[column::width] for column in range(width)]
    header = header and header + ("",) * (width - len(header))
    return Table(path, header, columns, lines, best.file_column)


def _decode(content: bytes, path: Path, is_whole: bool = True) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return codecs.getincrementaldecoder(encoding)().decode(content, is_whole)
    except UnicodeError:
        if is_whole and encoding != "utf-8-sig":
            raise UserError(f'"{path}" is not valid {encoding}. Save it as UTF-8.') from None
        if is_whole:
            note(f'"{path}" is not UTF-8: reading it as Windows-1252. If it is not, save it again.')
        return content.decode("cp1252", errors="replace")


def _rows(text: str, separator: str, strict: bool = False) -> Iterator[tuple[int, Row]]:
    """Each row that is not empty or a comment, without outer spaces or empty cells at its end."""
    stream = io.TextIOWrapper(io.BytesIO(text.rstrip("\x1a\0").encode()), "utf-8")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    last = 0
    for cells in reader:
        if strict and reader.line_num > last + 1 and any(map(_swallows_rows, cells)):
            raise csv.Error("a quoted cell runs on over other rows")
        last = reader.line_num
        row = tuple(map(str.strip, cells))
        while row and not row[-1]:
            row = row[:-1]
        if row and not row[0].startswith("# ") and row != ("#",):
            yield last, row


def _swallows_rows(cell: str) -> bool:
    """Whether a cell of several lines is more like rows than like a remark."""
    _, *later = cell.splitlines() or [""]
    is_unclosed = cell.endswith("\n") and bool(later)
    return is_unclosed or any(suffix in "".join(later).lower() for suffix in IMAGE_SUFFIXES)


@dataclasses.dataclass(frozen=True)
class _Shape:
    separator: str
    score: tuple[int, ...] = (0,)
    file_column: int = 0
    header: Row | None = None
    first_line: int = 1
    width: int = 1


def _find_shape(text: str, separator: str, is_image: Callable[[str], bool]) -> _Shape:
    """The table that this separator makes, scored by how well its best column names images."""
    try:
        rows = dict(itertools.islice(_rows(text, separator), _START_ROWS))
    except csv.Error:
        return _Shape(separator)
    shapes = [_Shape(separator)]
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
        shapes.append(_Shape(separator, score, column, header, first, width))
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
