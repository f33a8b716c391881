"""Keeping a command from writing over a file of its data set.

Only the readers know which files those are: a table may name images anywhere, and an earlier
result may lie in the data's folder without being read.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path

from keras_sharedbasis.utils.files import check_not_input

_OUTPUTS: ContextVar[tuple[Path, ...]] = ContextVar("outputs", default=())


@contextlib.contextmanager
def guarding_inputs(*outputs: Path | None) -> Iterator[None]:
    """Refuse to open, in this block, data that has one of `outputs` among its files."""
    token = _OUTPUTS.set((*_OUTPUTS.get(), *filter(None, outputs)))
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def check_not_output(inputs: Sequence[str | os.PathLike[str]]) -> None:
    """Each reader calls this with the images and the files of labels that it has found."""
    for output in _OUTPUTS.get():
        check_not_input(output, *inputs)
