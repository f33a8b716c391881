"""Which columns of a table give each image's class and its split."""

import re

from keras_sharedbasis.data.names import is_only_a_split, name_key, split_of, whole_number
from keras_sharedbasis.data.tables.table import Table
from keras_sharedbasis.utils.errors import UserError

_KAGGLE_IMAGENET = "predictionstring"  # "synset x0 y0 x1 y1", once for each box
_LABEL_HEADER = re.compile(
    r"(true|image|gt)?(labels?|class|classes|category|target|y|species|breed|diagnosis|dx|synset)"
    rf"(name|id|idx|index|label|number)?|groundtruth|{_KAGGLE_IMAGENET}"
)
_FACT_HEADER = re.compile(r"(image|file)?(width|height|size|bytes|hash|md|sha|url|date|time)")
_FLAG_HEADER = re.compile(r"is(train|val|test)(ing|id|idation)?(image|img)?")
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "?", "-"}


def row_splits(table: Table) -> tuple[int, list[str]] | None:
    """The column that gives each row's split, and the splits."""
    for column, cells in enumerate(table.columns):
        key = table.key(column)
        if column == table.file_column or _LABEL_HEADER.fullmatch(key):
            continue
        if flag := _FLAG_HEADER.fullmatch(key):
            sides = {True: flag[1], False: "test" if flag[1] == "train" else "train"}
            truths = {cell: _TRUTHS.get(name_key(cell)) for cell in set(cells)}
            splits = {cell: None if true is None else sides[true] for cell, true in truths.items()}
        elif key in ("split", "partition") or _are_mostly_splits(cells[:200]):
            splits = {cell: split_of(cell) for cell in set(cells)}
            if not key and None in splits.values():
                continue  # a class is called "train"
        else:
            continue
        if None in splits.values():
            row = next(row for row, cell in enumerate(cells) if splits[cell] is None)
            raise UserError(
                f'{table.where(row)} has "{cells[row]}" as its {table.title(column)}. '
                f"Write {'true or false' if flag else 'train, val or test'}."
            )
        return column, [splits[cell] or "" for cell in cells]
    return None


def _are_mostly_splits(cells: list[str]) -> bool:
    return sum(map(is_only_a_split, cells)) > 0.9 * len(cells)


def label_choices(
    table: Table, split_column: int | None, wanted: str | None, must_be_headed: bool = False
) -> dict[str, list[str]]:
    """By its title, each column that could hold the class, with "" where a row has no label.

    Args:
        table: The table.
        split_column: A column that is known not to be it.
        wanted: Its heading, or its number from 1.
        must_be_headed: Whether to pass over a column whose heading does not say that it is it.
    """
    others = [
        column
        for column, cells in enumerate(table.columns)
        if column not in (table.file_column, split_column) and any(cells)
    ]
    if wanted is not None:
        named = [c for c in others if name_key(table.title(c)) == name_key(wanted)]
        chosen = named or [c for c in others if c + 1 == whole_number(wanted)]
    else:
        chosen = [column for column in others if _LABEL_HEADER.fullmatch(table.key(column))]
    if not chosen and wanted is None:
        others = [column for column in others if not _is_no_class(table, column)]
        if table.header and len(others) > 1 and all(_is_binary(table.columns[c]) for c in others):
            return {"one-hot": _one_hot_labels(table, others)}
        chosen = [] if must_be_headed and table.header else _unheaded_choices(table, others)
    if chosen and all(are_paired(table.columns[chosen[0]], table.columns[c]) for c in chosen[1:]):
        # Of a class's number and its name, the name says more.
        chosen = [min(chosen, key=lambda c: whole_number(table.columns[c][0]) is not None)]
    return {table.title(column): _labels_in(table, column) for column in chosen}


def _labels_in(table: Table, column: int) -> list[str]:
    cells, is_kaggle = table.columns[column], table.key(column) == _KAGGLE_IMAGENET
    labels = {cell: "" if cell.lower() in _NO_LABEL else cell for cell in set(cells)}
    if is_kaggle:
        labels = {cell: label.partition(" ")[0] for cell, label in labels.items()}
    return list(map(labels.__getitem__, cells))


def are_paired(first: list[str], second: list[str]) -> bool:
    """Whether two lists sort the rows into the same groups."""
    pairs = {(name_key(a), name_key(b)) for a, b in set(zip(first, second, strict=True))}
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def _is_no_class(table: Table, column: int) -> bool:
    """Whether it is a fact about the file, or the row's number."""
    if _FACT_HEADER.fullmatch(key := table.key(column)):
        return True
    cells = table.columns[column]
    is_index = key in ("", "unnamed", "index", "id", "no") and (table.header or column == 0)
    return bool(is_index) and len(set(cells)) == len(cells) and whole_number(cells[0]) is not None


def _unheaded_choices(table: Table, others: list[int]) -> list[int]:
    """With no header, four numbers at the end are a box, and a name before them its class."""
    is_text = [not re.fullmatch(r"[-\d.]+", table.columns[column][0]) for column in others]
    has_box = table.header is None and is_text in ([False] * 4, [True] + [False] * 4)
    return others[:-4] if has_box else others


def _is_binary(cells: list[str]) -> bool:
    return all(name_key(cell) in _TRUTHS for cell in set(cells))


def _one_hot_labels(table: Table, columns: list[int]) -> list[str]:
    labels = [""] * len(table.lines)
    for column in columns:
        trues = {cell for cell in set(table.columns[column]) if _TRUTHS[name_key(cell)]}
        for row, cell in enumerate(table.columns[column]):
            if cell in trues and labels[row]:
                raise UserError(
                    f"{table.where(row)} marks both {labels[row]} and {table.title(column)}. Give "
                    "each image one class, or choose one column with --label-column."
                )
            if cell in trues:
                labels[row] = table.title(column)
    return labels
