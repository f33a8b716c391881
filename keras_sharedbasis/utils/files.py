"""Writing files so that no input is replaced, and a crash leaves the old content or the new."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from keras_sharedbasis.utils.disk import DiskFull, writing_to
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.scratch import clear_abandoned, scratch_folder


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Give a place to write a file or folder, which becomes `path` if the block succeeds."""
    # Twice, as the disk must be judged before the draft is removed, and may be full from the start.
    with writing_to(path.parent), scratch_folder(path.parent) as scratch, writing_to(path.parent):
        draft = scratch / path.name
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(path)
        else:
            _replace_folder(path, draft)


def _replace_folder(path: Path, draft: Path) -> None:
    """A folder cannot be renamed over another, which so has to move away first."""
    old = draft.with_name(f"{draft.name}.old")
    try:
        if path.is_dir():
            path.rename(old)
        draft.replace(path)
    except BaseException:
        if os.path.lexists(old) and not path.exists():
            old.rename(path)
        raise


def check_writable(path: Path) -> None:
    """Refuse a destination that cannot be written, before the work that would fill it."""
    try:
        clear_abandoned(path.parent, [path.name])
        with writing_to(path.parent), scratch_folder(path.parent):
            pass
    except DiskFull:
        raise
    except OSError as error:
        raise UserError(
            f'Cannot write "{path}": {error.strerror}. Choose a writable folder that exists.'
        ) from None


def check_not_input(output: Path | None, *inputs: str | os.PathLike[str] | None) -> None:
    """Refuse an output that is one of the inputs under any name, or a folder that holds one.

    An input that is None, or is not a path that exists, is passed over.
    """
    if output is None or not os.path.exists(output):  # noqa: PTH110
        return
    target, is_folder = output.stat(), output.is_dir()
    for given in filter(None, inputs):
        # Plain strings are several times as quick, and a data set may have a million files.
        path = os.path.expanduser(given)  # noqa: PTH111
        places = [path]
        if is_folder:
            places += map(str, Path(path).resolve().parents)
        for place in places:
            try:
                found = os.stat(place)  # noqa: PTH116
            except (OSError, ValueError):
                break
            if os.path.samestat(target, found):
                raise UserError(
                    f'Writing "{output}" would replace the input "{given}". Choose another name.'
                )


def check_output_file(path: Path, *suffixes: str) -> None:
    """Refuse a file name with the wrong ending, or one that cannot be written."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise UserError(f'Cannot write "{path}". Name a file that ends in {" or ".join(suffixes)}.')
    check_writable(path)


def write_json(path: Path, content: Any) -> None:
    with atomic_path(path) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    """Read JSON in UTF-8, -16 or -32, with or without a byte-order mark."""
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise UserError(
            f'"{path}" is not valid JSON ({first_line(error)}). Mend it, and save it as UTF-8.'
        ) from None
