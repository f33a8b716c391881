"""Label tables in Excel workbooks."""

import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

from data_samples import NAMES, checked_sizes, put_classes, put_flat
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.sources import open_data, training_splits
from keras_sharedbasis.data.tables import workbook
from keras_sharedbasis.utils.errors import UserError

HEADER = ("file", "label")


def put_workbook(path="d/labels.xlsx", **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def edit_sheet(pattern, replacement, path="d/labels.xlsx"):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    parts[name], count = re.subn(pattern, replacement, parts[name])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


@pytest.fixture
def batches():
    """Rows for images in two folders that are not their classes."""
    return [(f"{b}/{n}", label) for b in ("batch1", "batch2") for n, label in put_flat(f"d/{b}")]


def test_folders_are_not_taken_for_classes_beside_a_workbook(batches):
    put_workbook(notes=[("by", "me")], labels=[("My labels",), (), HEADER, *batches])
    Path("d/~$labels.xlsx").write_bytes(b"lock")
    with pytest.raises(UserError, match=r"labels\.xlsx\[labels\].*--layout table"):
        open_data("d")
    assert checked_sizes(open_data("d", layout="table")) == {"train": 12}
    assert checked_sizes(open_data("d/labels.xlsx")) == {"train": 12}


def test_a_run_from_before_workbooks_were_read_keeps_its_class_folders(batches):
    put_workbook(labels=[HEADER, *batches])
    splits = training_splits(TrainSettings(data="d"), {"format_version": 2})
    assert splits["train"].classes == ("batch1", "batch2")


def test_sheets_are_splits_by_their_names_and_otherwise_refused(capsys):
    rows = put_flat("d")
    put_workbook(Test=[HEADER, *rows[::2]], Train=[HEADER, *rows[1::2]])
    Path("d/~$labels.xlsx").write_bytes(b"lock")
    assert checked_sizes(open_data("d")) == {"train": 3, "test": 3}
    assert capsys.readouterr().err == ""
    put_workbook(May=[HEADER, *rows[::2]], June=[HEADER, *rows[1::2]])
    with pytest.raises(UserError, match=r"\[May\].*\[June\].*one sheet"):
        open_data("d/labels.xlsx")


def test_numbers_are_labels_and_an_error_is_none(capsys):
    rows = [(name, (2, 7.0, 10)[NAMES.index(label)]) for name, label in put_flat("d")]
    put_workbook(a=[HEADER, *rows[:-1], (rows[-1][0], "#REF!", None, "a remark")])
    edit_sheet("<sheetData>", '<dimension ref="A1:A2"/><sheetData>')
    assert checked_sizes(splits := open_data("d"), ("2", "7", "10")) == {"train": 5}
    assert splits["train"].classes == ("2", "7", "10") and "line 7" in capsys.readouterr().err


def test_a_formula_gives_its_saved_value_and_is_refused_without_one():
    rows = [HEADER, *((name, f'="{label}"') for name, label in put_flat("d"))]
    formula = r'><f>"(\w+)"</f><v ?(/>|></v>)'
    for unset in (r'><f>"\1"</f>', r'><f>"\1"</f><v>0</v>'):
        put_workbook(a=rows)
        edit_sheet(formula, unset)
        with pytest.raises(UserError, match=r"Cell B2 .* without its value"):
            open_data("d")
    put_workbook(a=rows)
    edit_sheet(formula, r' t="str"><f>"\1"</f><v>\1</v>')
    assert checked_sizes(open_data("d")) == {"train": 6}


@pytest.mark.parametrize("name", ["labels.xls", "labels.ods", "damaged.xlsx"])
def test_a_spreadsheet_that_cannot_be_read_is_named(name, capsys):
    put_classes("d")
    Path("d", name).write_bytes(b"?")
    assert checked_sizes(open_data("d")) == {"train": 6} and name in capsys.readouterr().err
    with pytest.raises(UserError, match=f"{name}.*CSV"):
        open_data(f"d/{name}")


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_CELLS"])
def test_a_workbook_past_a_limit_is_refused(limit, monkeypatch):
    put_workbook(a=[HEADER, *put_flat("d")])
    monkeypatch.setattr(workbook, limit, 10)
    for data in ("d", "d/labels.xlsx"):
        with pytest.raises(UserError, match=r"labels\.xlsx.*limit"):
            open_data(data)
