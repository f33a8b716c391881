"""Finding the tables that hold labels, among the files beside the images."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

from keras_sharedbasis.data.files.box_formats import is_yolo_file
from keras_sharedbasis.data.files.file_finder import MAX_LABEL_FILE_BYTES, FileFinder
from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import SPLITS, split_of
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.tables.columns import label_choices, row_splits
from keras_sharedbasis.data.tables.table import Table, has_image_suffix
from keras_sharedbasis.data.tables.text import read_text_table
from keras_sharedbasis.data.tables.workbook import (
    OTHER_SUFFIXES,
    WORKBOOK_SUFFIXES,
    BadWorkbook,
    read_sheets,
)
from keras_sharedbasis.utils.errors import UserError, some_of

_DELIMITED_SUFFIXES = (".csv", ".tsv", ".tab")
_SPREADSHEET_SUFFIXES = (*WORKBOOK_SUFFIXES, *OTHER_SUFFIXES)
TABLE_SUFFIXES = (*_DELIMITED_SUFFIXES, ".txt", *_SPREADSHEET_SUFFIXES)
_MAX_TABLES_IN_A_FOLDER = 20  # more are a file for each image
# Kaggle's ImageNet has a table of only those training images that have boxes.
# Excel keeps a ~$ file beside a workbook that is open.
_NOT_LABELS = re.compile(r"submission|readme|licen[cs]e|loc_train_solution|^~\$", re.IGNORECASE)
_FOLDER_OF_TABLES = re.compile(r"labels?|annotations?|meta(data)?|splits?|lists?|csvs?", re.I)


@dataclasses.dataclass(frozen=True)
class LabelTable:
    table: Table
    choices: dict[str, list[str]]  # the labels of each column that could hold the class
    split: str | None  # that its sheet's name, its own or its folder's gives
    row_splits: list[str] | None

    @property
    def title(self) -> str:
        return next(iter(self.choices))

    @property
    def labels(self) -> list[str]:
        return next(iter(self.choices.values()))

    def split_of_row(self, row: int) -> str | None:
        return self.row_splits[row] if self.row_splits else self.split


def read_given_table(path: Path, label_column: str | None) -> tuple[list[LabelTable], FileFinder]:
    """Its tables, and the images in its folder or, for one such as labels/, in the one above."""
    home = path.parent
    if _FOLDER_OF_TABLES.fullmatch(home.resolve().name) and not Folder(home).holds_images:
        home = home.resolve().parent
    finder = FileFinder(Folder(home))
    if not (tables := _read(path, finder)):
        raise UserError(
            f'No column of "{path}" names images that are in "{home}" or below it. '
            "Give a table of file names and labels that lies beside its images."
        )
    with held_notices():
        if not (labelled := _labelled(tables, finder, label_column)):
            raise _no_labels(tables[0], label_column)
    return labelled, finder


def find_tables(
    folders: Iterable[Folder], finder: FileFinder, label_column: str | None, workbooks: bool = True
) -> list[LabelTable]:
    """The label tables that lie in these folders, or in a subfolder such as annotations/."""
    places = {folder.path: folder for folder in folders}
    for folder in list(places.values()):
        places |= {f.path: f for f in folder.subfolders if _FOLDER_OF_TABLES.fullmatch(f.name)}
    tables: list[Table] = []
    for folder in places.values():
        for suffixes in (
            _DELIMITED_SUFFIXES,
            (".txt",),
            _SPREADSHEET_SUFFIXES if workbooks else (),
        ):
            paths = folder.files(*suffixes)
            if len(paths) <= _MAX_TABLES_IN_A_FOLDER:
                tables += [table for path in paths for table in _read_found(path, finder)]
    found = _labelled(tables, finder, label_column)
    found = [labelled for labelled in found if not _is_list_of_classes(labelled)]
    if tables and not found and label_column is not None:
        raise _no_labels(tables[0], label_column)
    return found


def _labelled(
    tables: list[Table], finder: FileFinder, label_column: str | None
) -> list[LabelTable]:
    """Those that have a column of labels."""
    found: list[LabelTable] = []
    for table in sorted(tables, key=lambda table: _split_of_table(table, finder) != "train"):
        # A test table may have the other columns of the training table, and not its labels.
        headed = [t.title for t in found if t.table.header and not _is_list_of_classes(t)]
        lacks_them = bool(headed and table.header and headed[0] not in table.header)
        if (labelled := _with_labels(table, finder, label_column, lacks_them)) is None:
            note(f'Not using "{table.source}": it has no column of labels.')
        else:
            found.append(labelled)
    return found


def _read(path: Path, finder: FileFinder) -> list[Table]:
    """A file's tables that name images. A workbook may have one in each sheet."""

    def is_image(name: str) -> bool:
        return bool(name and finder.candidates(name, path.parent))

    if path.suffix.lower() in _SPREADSHEET_SUFFIXES:
        tables = read_sheets(path, is_image)
    else:
        tables = list(filter(None, [read_text_table(path, is_image)]))
    check_not_output([table.path for table in tables])
    return tables


def _read_found(path: Path, finder: FileFinder) -> list[Table]:
    is_text = path.suffix.lower() == ".txt"
    if _NOT_LABELS.search(path.name) or not path.is_file():
        return []
    if is_text and (path.stat().st_size > MAX_LABEL_FILE_BYTES or is_yolo_file(path)):
        return []
    try:
        tables = _read(path, finder)
    except BadWorkbook as error:  # it may have nothing to do with the images
        note(f"Not using a spreadsheet: {error}")
        return []
    if not tables and not is_text:
        note(f'Not using "{path}": no column of it names images that are here.')
    return tables


def _is_list_of_classes(labelled: LabelTable) -> bool:
    """Whether it is like "0 cat, 1 dog", which seems to label the images 0.png and 1.png."""
    names = labelled.table.names
    is_plain = labelled.split is None and all(map(str.isdigit, names))
    return is_plain and not has_image_suffix(names[0]) and len(set(labelled.labels)) == len(names)


def _no_labels(table: Table, label_column: str | None) -> UserError:
    titles = some_of([table.title(column) for column in range(len(table.columns))], 10)
    wanted = "labels" if label_column is None else f'labels in a column "{label_column}"'
    return UserError(f'"{table.source}" has no {wanted}. Its columns are: {titles}.')


def _split_of_table(table: Table, finder: FileFinder) -> str | None:
    path = table.path
    split = split_of(table.sheet or "") or split_of(path.stem) or finder.split_at(str(path))
    return split if split in SPLITS else None


def _with_labels(
    table: Table, finder: FileFinder, label_column: str | None, must_be_headed: bool = False
) -> LabelTable | None:
    split_column, splits = row_splits(table) or (None, None)
    if not (choices := label_choices(table, split_column, label_column, must_be_headed)):
        return None
    return LabelTable(table, choices, _split_of_table(table, finder), splits)
