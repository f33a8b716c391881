"""A label table in a text file, with any usual separator and encoding."""

import codecs
import csv
import io
from collections.abc import Callable, Iterator
from pathlib import Path

from keras_sharedbasis.data.files.file_finder import check_size
from keras_sharedbasis.data.files.tree import IMAGE_SUFFIXES
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.tables.table import Row, Shape, Table, build_table, find_shape, tidy_row
from keras_sharedbasis.utils.errors import UserError, first_line

_SEPARATORS = ",;\t|:^~ "
_START_BYTES = 2**16  # enough to tell a table's shape
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text_table(path: Path, is_image: Callable[[str], bool]) -> Table | None:
    """None if no column names any image that is there."""
    check_size(path)
    with path.open("rb") as file:
        start = decode_text(file.read(_START_BYTES), path, is_whole=False)
    shapes = {separator: _shape_with(separator, start, is_image) for separator in _SEPARATORS}
    separator, shape = max(shapes.items(), key=lambda item: item[1].score)
    if not shape.names_images:
        return None

    def checked_rows() -> Iterator[tuple[int, Row]]:
        line = 1
        try:
            for line, row in _rows(decode_text(path.read_bytes(), path), separator, strict=True):
                if len(row) > shape.width and line >= shape.first_line:
                    raise UserError(
                        f'Line {line} of "{path}" has {len(row)} cells, and the table has '
                        f"{shape.width} columns. Put quotation marks around a cell that holds "
                        f"{separator!r}."
                    )
                yield line, row
        except csv.Error as error:
            raise UserError(
                f'"{path}" is not a valid table after line {line} ({first_line(error)}). '
                "Check its quotation marks."
            ) from None

    return build_table(path, shape, checked_rows())


def _shape_with(separator: str, text: str, is_image: Callable[[str], bool]) -> Shape:
    try:
        return find_shape(_rows(text, separator), is_image)
    except csv.Error:
        return Shape()


def decode_text(content: bytes, path: Path, is_whole: bool = True) -> str:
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
    """Each row that is not empty or a comment."""
    stream = io.TextIOWrapper(io.BytesIO(text.rstrip("\x1a\0").encode()), "utf-8")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    last = 0
    for cells in reader:
        if strict and reader.line_num > last + 1 and any(map(_swallows_rows, cells)):
            raise csv.Error("a quoted cell runs on over other rows")
        last = reader.line_num
        row = tidy_row(cells)
        if row and not row[0].startswith("# ") and row != ("#",):
            yield last, row


def _swallows_rows(cell: str) -> bool:
    """Whether a cell of several lines is more like rows than like a remark."""
    _, *later = cell.splitlines() or [""]
    is_unclosed = cell.endswith("\n") and bool(later)
    return is_unclosed or any(suffix in "".join(later).lower() for suffix in IMAGE_SUFFIXES)
