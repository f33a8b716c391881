"""Recognising a full disk behind the errors of other libraries, and naming the folder."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from keras_sharedbasis.utils.errors import RunStopped, UserError

_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# TensorFlow, HDF5 and the converters pass on only the system's text.
_TEXT = re.compile(
    "No space left on device|Dis[ck] quota exceeded|File too large|not enough space on the disk"
)
_NEARLY_FULL_BYTES = 2**16


class DiskFull(UserError, OSError):
    """A folder has no room for what must be written in it."""


@contextlib.contextmanager
def writing_to(folder: Path | None = None) -> Iterator[None]:
    """Raise `DiskFull` if the block fails for want of space, whatever error that gave.

    Args:
        folder: Where the block writes, apart from the temporary folder.
    """
    try:
        yield
    except (DiskFull, RunStopped):
        raise
    except Exception as error:
        if full := disk_full_error(error, folder or _temporary_folder()):
            raise full from None
        raise


def disk_full_error(error: BaseException, folder: Path | None = None) -> DiskFull | None:
    """The error to report instead, if this one came of a full disk.

    Args:
        error: Any library's error.
        folder: Where it was writing, apart from the temporary folder, if that is known.
    """
    causes = list(_chain(error))
    if known := [cause for cause in causes if isinstance(cause, DiskFull)]:
        return known[0]
    temporary = _temporary_folder()
    places = [temporary] if folder is None else [folder, temporary]
    full = [place for place in places if _is_nearly_full(place)]
    reason = next(filter(None, map(_reason, causes)), None)
    # NumPy reports only a short write, and a converter may fail later, on the file cut short.
    if reason is None and (not full or _is_explained(error)):
        return None
    reason = reason or os.strerror(errno.ENOSPC)
    # A writer that has removed its file has left room again, but may name the file.
    text = " ".join(map(str, causes))
    named = [place for place in places if f"{place.absolute()}{os.sep}" in text]
    place = next(iter(full or named), folder)
    if place is None:
        return DiskFull(
            f"A disk is full ({reason}). Free some space where the output goes, and in the "
            f'temporary folder "{temporary}".'
        )
    if place == temporary:
        return DiskFull(
            f'The disk is full in the temporary folder "{place}" ({reason}). Free some space, or '
            "set TMPDIR to another folder."
        )
    return DiskFull(f'The disk is full in "{place.absolute()}" ({reason}). Free some space.')


def _is_explained(error: BaseException) -> bool:
    """Whether its cause is known, unlike that of a library's error that is merely passed on."""
    if isinstance(error, UserError):
        return error.__cause__ is None
    return isinstance(error, OSError) and error.errno is not None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _reason(error: BaseException) -> str | None:
    if isinstance(error, OSError) and error.errno in _ERRNOS:
        return os.strerror(error.errno)
    match = _TEXT.search(str(error))
    return match[0] if match else None


def _temporary_folder() -> Path:
    try:
        return Path(tempfile.gettempdir())
    except FileNotFoundError:  # Python could write in none of its candidates
        return Path(os.environ.get("TMPDIR", "/tmp"))


def _is_nearly_full(folder: Path) -> bool:
    try:
        usage = shutil.disk_usage(folder)
    except OSError:
        return False
    # Some mounts report no size at all, and read-only ones no free space.
    return usage.total > 0 and usage.free < _NEARLY_FULL_BYTES and os.access(folder, os.W_OK)
