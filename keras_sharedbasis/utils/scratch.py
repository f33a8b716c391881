"""Folders for unfinished files. A later process clears those that a killed one left."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

import filelock

PARTIAL_PREFIX = ".partial-"

_CONTENT = "content"
_LOCK = ".lock"  # held by the folder's process, and released by the system if that dies
_MARK = ".keras-sharedbasis"  # made once the lock is held, so a marked, unlocked folder is dead
_NAME = re.compile(rf"{re.escape(PARTIAL_PREFIX)}\w{{8}}")  # as `mkdtemp` names them

_cleared: set[Path] = set()


@contextlib.contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """An empty folder that lasts for the block, inside `parent` or the temporary folder."""
    parent = parent or Path(tempfile.gettempdir())
    if parent.absolute() not in _cleared:  # listing a large folder for each file would be slow
        clear_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=PARTIAL_PREFIX, dir=parent))
    try:
        with contextlib.ExitStack() as stack:
            # On a file system without locks the folder stays unmarked, and no other clears it.
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(filelock.FileLock(folder / _LOCK, timeout=0))
                (folder / _MARK).touch()
            (content := folder / _CONTENT).mkdir()
            yield content
    finally:
        _remove(folder)


def _remove(folder: Path) -> None:
    """The content goes before the mark, so that a kill meanwhile leaves nothing unmarked."""
    shutil.rmtree(folder / _CONTENT, ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)


def clear_abandoned(parent: Path, outputs: Collection[str] = ()) -> None:
    """Remove the scratch folders in `parent` whose processes have died, and nothing else.

    Args:
        parent: The folder to look in.
        outputs: The names of the files that the caller writes there, if it has locked `parent`.
            Earlier releases did not mark their scratch folders, which are known by holding just
            one of these. An empty one is then cleared too: its process died making or removing it.
    """
    _cleared.add(parent.absolute())
    for folder in parent.glob(f"{PARTIAL_PREFIX}*"):
        with contextlib.suppress(OSError, NotImplementedError):  # a held lock is an OSError too
            if _is_abandoned(folder, outputs):
                _remove(folder)


def _is_abandoned(folder: Path, outputs: Collection[str]) -> bool:
    if folder.is_symlink() or not _NAME.fullmatch(folder.name):
        return False
    names = [child.name for child in folder.iterdir()]
    if _MARK not in names:
        is_empty = set(names) <= {_LOCK}
        return bool(outputs) and (is_empty or (len(names) == 1 and names[0] in outputs))
    with filelock.FileLock(folder / _LOCK, timeout=0):
        return True
