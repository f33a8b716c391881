"""A folder as people have it, to its labelled splits."""

import os
from pathlib import Path

import numpy as np

from keras_sharedbasis.data.depth import spread
from keras_sharedbasis.data.files.box_formats import refuse_box_formats
from keras_sharedbasis.data.files.file_finder import FileFinder
from keras_sharedbasis.data.files.folders import read_class_folders, read_classes
from keras_sharedbasis.data.files.split_folders import (
    Layout,
    ambiguous,
    check_are_classes,
    find_split_folders,
    find_splits_in_classes,
    is_container,
    unwrap,
)
from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.data.image_set import ImageSet, Splits
from keras_sharedbasis.data.names import SPLITS, name_key
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.tables.columns import are_paired
from keras_sharedbasis.data.tables.labels import label_images
from keras_sharedbasis.data.tables.search import LabelTable, find_tables
from keras_sharedbasis.utils.errors import UserError, some_of

_ROWS_COMPARED = 2000  # with the folders that their images are in


def open_folder(
    top: Folder,
    layout: Layout | None = None,
    label_column: str | None = None,
    workbooks: bool = True,
) -> Splits:
    """Its splits, each labelled by its class folders or by a table, which may be a workbook."""
    if layout == "classes":
        return {"train": read_class_folders(top)}
    levels = unwrap(top)
    root, finder = levels[-1], FileFinder(top)
    places = [*levels, *_kaggle_root(top), *_table_places(root)]
    with held_notices() as about_tables:
        tables = find_tables(places, finder, label_column, workbooks)
    wants_tables = layout == "table" or label_column is not None
    if wants_tables and not tables:
        fault = f'Found no table of file names and labels in "{top.path}". Add one.'
        raise UserError(" ".join([fault, *about_tables[:2]]))
    # A data set of classes may come with boxes too, so those count only where nothing else does.
    try:
        splits = _read_layout(root, finder, tables, wants_tables, layout, about_tables)
    except UserError:
        if not tables:
            refuse_box_formats(top)
        raise
    if not tables and len(next(iter(splits.values())).classes) == 1:
        refuse_box_formats(top)
    return splits


def _read_layout(
    root: Folder,
    finder: FileFinder,
    tables: list[LabelTable],
    wants_tables: bool,
    layout: Layout | None,
    about_tables: list[str],
) -> Splits:
    try:
        parts = find_split_folders(root, layout)
    except UserError:
        is_flat = not any(folder.is_nested for folder in root.image_folders)
        if not (wants_tables or (tables and is_flat)):
            raise
        return _noting_unlisted(label_images(tables, finder), root)
    if layout == "splits" and not parts:
        raise UserError(f'"{root.path}" has no folder such as train/ or val/. Leave out --layout.')
    if not parts and not tables and (inside := find_splits_in_classes(root)):
        return {s: read_classes(f"{root.path}/*/{s}", inside[s]) for s in SPLITS if s in inside}

    classed = _class_roots(parts)
    if not parts and _has_classes(root, beside_table=bool(about_tables)):
        classed = {"train": root}
    tables = [t for t in tables if wants_tables or _is_needed(t, finder, parts, classed, layout)]
    tabled = label_images(tables, finder)
    if tabled and not parts:
        return _noting_unlisted(tabled, root)
    if not (parts or classed):
        raise UserError(" ".join([_no_labels(root, "labels"), *about_tables[:2]]))
    return _label_parts(parts or classed, classed, tabled, about_tables)


def _label_parts(
    parts: dict[str, Folder], classed: dict[str, Folder], tabled: Splits, about_tables: list[str]
) -> Splits:
    """Each split's folder, by its table or else by its class folders."""
    splits = dict(tabled)
    for split, folder in parts.items():
        if split in tabled:
            _noting_unlisted({s: tabled[s] for s in tabled if s == split or s not in parts}, folder)
        elif split in classed:
            check_are_classes(classed[split])
            splits[split] = _without(read_class_folders(classed[split]), tabled, folder)
        elif split == "test" and len(parts) > 1:
            note(f'Not using "{folder.path}": it has no class folders and no table of labels.')
        else:
            raise UserError(" ".join([_no_labels(folder, split), *about_tables[:2]]))
    return {split: splits[split] for split in SPLITS if split in splits}


def _no_labels(folder: Folder, table_name: str) -> str:
    if not folder.holds_images:
        return f'Found no images in "{folder.path}". Check the path, or unpack its archives.'
    return (
        f'The images in "{folder.path}" have no labels. Put them in class folders, such as cats/ '
        f"and dogs/, or add a table of file names and labels, such as {table_name}.csv."
    )


def _without(images: ImageSet, tabled: Splits, folder: Folder) -> ImageSet:
    """A folder's images, but for those that a table takes for another split."""
    start = f"{folder.path}{os.sep}"
    names = (other.name(index) for other in tabled.values() for index in range(len(other)))
    if not (taken := {name for name in names if name.startswith(start)}):
        return images
    return images.subset(np.flatnonzero([images.name(i) not in taken for i in range(len(images))]))


def _kaggle_root(top: Folder) -> list[Folder]:
    """Kaggle's ImageNet has its tables three folders above ILSVRC/Data/CLS-LOC."""
    path = top.path.resolve()
    above = [p for p in path.parents[:3] if (p / "LOC_val_solution.csv").is_file()]
    return [Folder(p) for p in above if path.is_relative_to(p / "ILSVRC")]


def _table_places(root: Folder) -> list[Folder]:
    """Its subfolders and their wrapping, unless they are so many that they must be classes."""
    folders = root.image_folders if len(root.image_folders) <= 10 else []
    inner = [f.image_folders[0] for f in folders if len(f.image_folders) == 1]
    return [*folders, *inner]


def _has_classes(folder: Folder, beside_table: bool) -> bool:
    if len(inner := folder.image_folders) == 1:
        return not (beside_table or is_container(inner[0], folder))
    return bool(inner)


def _class_roots(parts: dict[str, Folder]) -> dict[str, Folder]:
    """For each split that has class folders, the folder that holds them."""
    roots: dict[str, Folder] = {}
    for split in filter(parts.__contains__, SPLITS):
        known = {name_key(f.name) for root in roots.values() for f in root.image_folders}
        folder = parts[split]
        while len(inner := folder.image_folders) == 1 and name_key(inner[0].name) not in known:
            if not (inner[0].is_nested or is_container(inner[0], folder)):
                break
            folder = inner[0]
        if folder.image_folders:
            roots[split] = folder
    return roots


def _is_needed(
    labelled: LabelTable,
    finder: FileFinder,
    parts: dict[str, Folder],
    classed: dict[str, Folder],
    layout: Layout | None,
) -> bool:
    """Whether a table says more than the class folders. One that contradicts them is refused."""
    table, paths = labelled.table, {}
    for row in spread(len(table.lines), _ROWS_COMPARED):
        found = finder.find(table.names[row], table.path.parent, labelled.split_of_row(row))
        if len(found) == 1 and labelled.labels[row]:
            paths[row] = Path(found[0])
    if not paths:
        return True
    is_outside = not any(p.is_relative_to(f.path) for p in paths.values() for f in parts.values())
    if parts and is_outside and labelled.split_of_row(0) is None:
        note(f'Not using "{table.source}": its images are in no split.')
        return False
    roots = {root.path: root for root in classed.values() if len(root.image_folders) > 1}
    above = [parent for path in paths.values() for parent in path.parents[1:] if parent in roots]
    if len(above) < len(paths):
        return True
    if layout == "splits":
        return False
    folders = [
        path.relative_to(root).parts[0] for path, root in zip(paths.values(), above, strict=True)
    ]
    if not any(_agree([c[row] for row in paths], folders) for c in labelled.choices.values()):
        root = roots[above[0]]
        names = some_of([folder.name for folder in root.image_folders])
        flag = "--layout table" if len(labelled.choices) == 1 else "--label-column"
        raise ambiguous(
            root,
            f'"{table.source}" gives the classes in {some_of(list(labelled.choices))} (add {flag})',
            f"{names} are the classes (add --layout {'splits' if parts else 'classes'})",
        )
    known = {None, *(classed if parts else ())}
    adds_splits = not known.issuperset(labelled.row_splits or {labelled.split})
    if not adds_splits:
        note(f'Not using "{table.source}": the class folders group the images alike.')
    return adds_splits


def _agree(labels: list[str], folders: list[str]) -> bool:
    """Whether they group the images alike, and no label is the name of another folder."""
    pairs = {
        (name_key(label), name_key(folder)) for label, folder in zip(labels, folders, strict=True)
    }
    names = {folder for _, folder in pairs if not folder.isdigit()}
    return are_paired(labels, folders) and all(a == b or a not in names for a, b in pairs)


def _noting_unlisted(splits: Splits, folder: Folder) -> Splits:
    if not splits:
        raise UserError(f'The tables in "{folder.path}" label no image. Fill in their labels.')
    present = sum(len(inner.own_images) for inner in folder.walk())
    if (unlisted := present - sum(map(len, splits.values()))) > 0:
        note(f'Not using {unlisted:,} image(s) in "{folder.path}" that no table labels.')
    return splits
