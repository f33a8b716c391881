"""Label tables in the sheets of an Excel workbook. No formula or macro is run."""

import contextlib
import dataclasses
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from keras_sharedbasis.data.tables.table import (
    Row,
    Table,
    build_table,
    find_shape,
    source_name,
    tidy_row,
)
from keras_sharedbasis.utils.errors import UserError, first_line

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
OTHER_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers")  # of spreadsheets that cannot be read
MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 20_000_000  # of a sheet, with the empty ones between the others

_AS_CSV = "Save the table as CSV"


class BadWorkbook(UserError):
    """A spreadsheet cannot be read at all."""


def read_sheets(path: Path, is_image: Callable[[str], bool]) -> list[Table]:
    """The tables of the sheets in which a column names images that are there."""
    if path.suffix.lower() in OTHER_SUFFIXES:
        raise BadWorkbook(f'"{path}" is in a format that is not read. Save it as .xlsx or CSV.')
    tables = []
    with _opened(path, formulas=False) as workbook:
        for title in (sheet.title for sheet in workbook.worksheets):
            shape = find_shape(_rows(path, workbook, title), is_image)
            if not shape.names_images:
                continue
            sheet = title if len(workbook.worksheets) > 1 else None
            _check_formulas_have_values(path, workbook, title, sheet)
            rows = [row for row in _rows(path, workbook, title) if row[0] >= shape.first_line]
            # Unlike a line of text, a row that is longer has no cell that was cut in two.
            width = max(shape.width, *(len(row) for _, row in rows))
            tables.append(build_table(path, dataclasses.replace(shape, width=width), rows, sheet))
    return tables


@contextlib.contextmanager
def _opened(path: Path, formulas: bool) -> Iterator["Workbook"]:
    """A formula's cell gives its text, or else the value that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise BadWorkbook(
                f'"{path}" unpacks to {size:,} bytes, and the limit for a workbook is 256 MiB. '
                f"{_AS_CSV}."
            )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield openpyxl.load_workbook(
                file, read_only=True, data_only=not formulas, keep_links=False
            )
    except UserError:
        raise
    except Exception as error:  # damaged XML can make it raise nearly anything
        raise BadWorkbook(
            f'"{path}" is damaged or has a password ({first_line(error)}). {_AS_CSV}.'
        ) from None


def _cells(path: Path, workbook: "Workbook", title: str) -> Iterator[tuple["ReadOnlyCell", ...]]:
    sheet = workbook[title]
    sheet.reset_dimensions()  # some programs write wrong ones, which would cut the table short
    count = 0
    for cells in sheet.iter_rows():
        if (count := count + max(len(cells), 1)) > MAX_CELLS:
            raise BadWorkbook(
                f'A sheet of "{path}" spans more than the limit of {MAX_CELLS:,} cells. {_AS_CSV}.'
            )
        yield cells


def _rows(path: Path, workbook: "Workbook", title: str) -> Iterator[tuple[int, Row]]:
    """Each row that is not empty, with its number."""
    for number, cells in enumerate(_cells(path, workbook, title), 1):
        if row := tidy_row(map(_text_of, cells)):
            yield number, row


def _text_of(cell: "ReadOnlyCell") -> str:
    if cell.value is None or cell.data_type == "e":  # an error, such as #REF!, is not a class
        return ""
    is_whole = isinstance(cell.value, float) and cell.value.is_integer()
    return str(int(cell.value) if is_whole else cell.value)


def _check_formulas_have_values(
    path: Path, workbook: "Workbook", title: str, sheet: str | None
) -> None:
    """Libraries save formulas without computing them: with no value, or with 0 for them all."""
    with _opened(path, formulas=True) as source:
        cells = itertools.chain.from_iterable(_cells(path, source, title))
        formulas = {cell.coordinate for cell in cells if cell.data_type == "f"}
    if not formulas:
        return
    cells = itertools.chain.from_iterable(_cells(path, workbook, title))
    saved = [cell for cell in cells if getattr(cell, "coordinate", None) in formulas]
    lacking = [cell for cell in saved if cell.value is None and cell.data_type == "n"]
    if len(saved) > 1 and all(cell.value == 0 and cell.data_type == "n" for cell in saved):
        lacking = saved
    if lacking:
        raise UserError(
            f'Cell {lacking[0].coordinate} of "{source_name(path, sheet)}" has a formula that '
            "was saved without its value. Open the workbook in a spreadsheet program and save it, "
            "or save the table as CSV."
        )
