"""Finding a folder's COCO files, their splits and their images."""

import functools
import os
import re
from pathlib import Path

from keras_sharedbasis.data import format1
from keras_sharedbasis.data.detection.coco import read_coco
from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.files.box_formats import refuse_box_formats
from keras_sharedbasis.data.files.file_finder import FileFinder, check_size
from keras_sharedbasis.data.files.tree import Folder
from keras_sharedbasis.data.input_guard import check_not_output
from keras_sharedbasis.data.names import SPLITS, split_of
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.utils.errors import UserError, some_of
from keras_sharedbasis.utils.files import read_json

_OTHER_TASKS = re.compile(r"captions|keypoints|panoptic|stuff|image_info")
_FOLDER_OF_LABELS = re.compile(r"annotations?|labels?|jsons?", re.IGNORECASE)


def coco_files(root: Folder) -> list[Path]:
    """Its JSON files: in it, in its subfolders and their annotations/, or inside its wrapping."""
    inner = [f for folder in root.subfolders for f in folder.subfolders]
    places = [root, *root.subfolders, *(f for f in inner if _FOLDER_OF_LABELS.fullmatch(f.name))]
    wrapped = coco_files(root.image_folders[0]) if len(root.image_folders) == 1 else []
    files = [file for place in places for file in place.files(".json")]
    return sorted({file for file in (*files, *wrapped) if not _OTHER_TASKS.search(file.name)})


def open_coco(path: Path, as_released: bool = False) -> dict[str, DetectionSet]:
    """Each file is a split, named by a word in its own name or in its folders'."""
    if path.is_dir():
        root = Folder(path)
        files = coco_files(root)
    else:
        is_apart = _FOLDER_OF_LABELS.fullmatch(path.resolve().parent.name)
        path = path.resolve() if is_apart else path
        root, files = Folder(path.parents[1 if is_apart else 0]), [path]
    for file in files:
        check_size(file)
    released = {
        file: split for split, file in format1.released_coco_files(root.path, files).items()
    }
    finder, chosen, splits = FileFinder(root), dict[str, Path](), dict[str, DetectionSet]()
    passed_over = []
    for file in released if as_released else files:
        content = read_json(file)
        if not isinstance(content, dict) or not content.keys() & {"images", "annotations"}:
            passed_over.append(str(file))
            continue
        check_not_output([file])
        split = released[file] if as_released else _split_of(file.relative_to(root.path))
        if not as_released and content.get("annotations") in (None, []):
            if split in ("train", "val"):
                raise UserError(f'"{file}" has no "annotations". Add them, or move the file away.')
            note(f'Not using "{file}": it has no annotations.')
            continue
        split = split if split in SPLITS else "test"
        if chosen.setdefault(split, file) != file:
            raise UserError(
                f'Either "{chosen[split]}" or "{file}" could label the {split} split. '
                "Give the one that you mean as --data, or move the other."
            )
        locate = functools.partial(_locate, file=file, finder=finder, split=split)
        splits[split] = read_coco(content, file, locate, as_released)
    if passed_over:
        fault = f'no COCO "images" and "annotations" in {some_of(passed_over)}'
        note(f"Found {fault}, and so passed over it.")
    if not splits:
        refuse_box_formats(root)
        raise UserError(
            f'Found no COCO labels in "{path}"{f" ({fault})" if passed_over else ""}. Expected '
            "files such as annotations/instances_train2017.json, with the images in train2017/."
        )
    return {split: splits[split] for split in SPLITS if split in splits}


def _split_of(relative: Path) -> str:
    return next(filter(None, map(split_of, (*relative.parts[:-1], relative.stem)[::-1])), "train")


def _locate(names: list[str], file: Path, finder: FileFinder, split: str) -> list[str]:
    """The images in the usual place that has them all, or else wherever they are by name."""
    root, word = finder.root.path, file.stem.rsplit("_", 1)[-1]
    beside = file.parent
    for place in (
        root / word,
        root / "images" / word,
        beside,
        beside / "images",
        root / "images",
        root,
    ):
        if all(os.path.isfile(place / name) for name in names):  # noqa: PTH113
            return [str(place / name) for name in names]
    found = finder.find_all(names, beside, split)
    if not (missing := [name for name, path in zip(names, found, strict=True) if not path]):
        return found
    if len(paths := finder.find(missing[0], beside, split)) > 1:
        raise UserError(
            f'"{file}" lists "{missing[0]}", which could be {some_of(paths, 3)}. '
            "Write its folder in its file_name."
        )
    raise UserError(
        f'"{file}" lists images that are not in "{root}": {some_of(missing)}. '
        "Add them, or remove them from the list."
    )
