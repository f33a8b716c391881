"""Images labelled by tables of file names."""

import collections
import re
from pathlib import Path

from keras_sharedbasis.data.files.file_finder import FileFinder
from keras_sharedbasis.data.image_set import ImageSet, Splits
from keras_sharedbasis.data.names import SPLITS, UNLABELLED, number_classes
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.tables.search import LabelTable, read_given_table
from keras_sharedbasis.data.tables.table import Table
from keras_sharedbasis.utils.errors import UserError, some_of


def open_table(path: Path, label_column: str | None) -> Splits:
    """One file of labels, whose images are in its folder or below it."""
    labelled, finder = read_given_table(path, label_column)
    if not (splits := label_images(labelled, finder)):
        raise UserError(f'"{path}" labels no image in column {labelled[0].title}. Fill it in.')
    return splits


def label_images(tables: list[LabelTable], finder: FileFinder) -> Splits:
    """A row's split is in a column, or the table's name, or the image's folder, or is train."""
    sources: dict[str, LabelTable] = {}
    labels: dict[str, dict[str, str]] = {}
    for labelled in sorted(tables, key=lambda labelled: labelled.split is None):
        for split, rows in _read_rows(labelled, finder).items():
            if split not in sources:
                sources[split], labels[split] = labelled, rows
            elif sources[split].split and not labelled.split:
                note(f'Not using "{labelled.table.source}" for {split}, which has its own table.')
            elif rows != labels[split]:
                advice = "Give the one that you mean as --data, or move the other"
                if sources[split].table.path == labelled.table.path:
                    advice = "Put their rows in one sheet, or name each sheet for its split"
                first, second = sources[split].table.source, labelled.table.source
                raise UserError(
                    f'Either "{first}" or "{second}" could label the {split} split. {advice}.'
                )
    if unused := labels.pop(UNLABELLED, None):
        path = sources[UNLABELLED].table.source
        note(f'Not using the {len(unused):,} image(s) that "{path}" sets aside to predict on.')
    for split in labels.keys() - {"train"}:
        if overlap := len(labels[split].keys() & labels.get("train", {}).keys()):
            note(f"{overlap:,} image(s) of the {split} split are also in the train split.")
    splits = {}
    for split in filter(labels.__contains__, SPLITS):
        source = f"{sources[split].table.source} (column {sources[split].title})"
        classes, numbers = number_classes(list(labels[split].values()))
        splits[split] = ImageSet.of_files(source, classes, numbers, list(labels[split]))
    return splits


def _read_rows(labelled: LabelTable, finder: FileFinder) -> dict[str, dict[str, str]]:
    """By split, each image's label."""
    table, labels = labelled.table, labelled.labels
    if len(labelled.choices) > 1:
        raise UserError(
            f'"{table.source}" has several columns that could hold the class: '
            f"{some_of(list(labelled.choices), 10)}. Choose one with --label-column."
        )
    _note_joined_labels(set(labels), table)
    rows_of: dict[str | None, list[int]] = collections.defaultdict(list)
    for row, split in enumerate(labelled.row_splits or [labelled.split] * len(labels)):
        rows_of[split].append(row)
    splits: dict[str, dict[str, str]] = {}
    for split, all_rows in rows_of.items():
        rows = [row for row in all_rows if labels[row]]
        if all(labels[row] == "-1" for row in rows):  # as competitions mark their test images
            rows = []
        if blank := len(all_rows) - len(rows):
            line = table.lines[min(set(all_rows) - set(rows))]
            note(
                f'Not using {blank:,} row(s) of "{table.source}" with no label, as on line {line}.'
            )
        repeats = 0
        for row, path in zip(rows, _find_images(table, rows, finder, split), strict=True):
            known = splits.setdefault(split or finder.split_at(path) or "train", {})
            repeats += path in known
            if known.setdefault(path, labels[row]) != labels[row]:
                raise UserError(
                    f'{table.where(row)} labels "{table.names[row]}" as {labels[row]}, and an '
                    f"earlier line as {known[path]}. Give each image one class."
                )
        if repeats:
            note(f'"{table.source}" repeats {repeats:,} row(s). Each image is used once.')
    return splits


def _note_joined_labels(labels: set[str], table: Table) -> None:
    parts = {label: re.split(r"[\s,;|]+", label) for label in sorted(labels)}
    if joined := [label for label, ps in parts.items() if len(ps) > 1 and labels.issuperset(ps)]:
        note(
            f'"{table.source}" seems to give some images several labels, as "{joined[0]}". '
            "Each such set is taken as one class."
        )


def _find_images(table: Table, rows: list[int], finder: FileFinder, split: str | None) -> list[str]:
    names = table.names
    found = finder.find_all([names[row] for row in rows], table.path.parent, split)
    if "" not in found:
        return found
    row = rows[found.index("")]
    if len(paths := finder.find(names[row], table.path.parent, split)) > 1:
        raise UserError(
            f'{table.where(row)} names "{names[row]}", which could be {some_of(paths, 3)}. '
            "Write the folders and suffixes in the table, or name it for its split (train.csv)."
        )
    raise UserError(
        f'{table.where(row)} names "{names[row]}", which is not among the images in '
        f'"{finder.root.path}" ({found.count(""):,} missing in all). Add or unlist them.'
    )
