"""Bytes that need not fit in memory, and that worker processes can read."""

import contextlib
import os
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.scratch import scratch_folder

_PROCESSES = Path("/proc")  # on Linux


class Spool:
    """A temporary file that lasts as long as this object. A pickled copy holds only its path."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        with writing_to(), contextlib.ExitStack() as stack, writing_to():
            file = self._create(stack)
            file.writelines(chunks)
            file.flush()
            self.size = file.tell()
            weakref.finalize(self, stack.pop_all().close)

    def _create(self, stack: contextlib.ExitStack) -> IO[bytes]:
        descriptors = _PROCESSES / str(os.getpid()) / "fd"
        if descriptors.is_dir():
            # Here a nameless file can be opened again, and even a kill leaves nothing behind.
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._path = descriptors / str(file.fileno())
            return file
        # An ordinary file, since Windows cannot open a NamedTemporaryFile a second time.
        self._path = stack.enter_context(scratch_folder()) / "spool"
        return stack.enter_context(self._path.open("wb"))

    def read(self, offset: int, size: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(offset)
            return file.read(size)
