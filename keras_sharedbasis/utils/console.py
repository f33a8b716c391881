"""Text for a terminal. Progress and warnings go to stderr."""

import sys
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm


def printable(text: str) -> str:
    """Text with its control characters escaped, so that a file name cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the numbers to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in lines
    )


def notify(message: str) -> None:
    tqdm.write(printable(message), file=sys.stderr)


class _LogLines:
    """Gives each drawing of a bar a line of its own."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def progress_bar(**kwargs: Any) -> tqdm:
    """A bar on a terminal. In a log it is a line a minute."""
    if sys.stderr.isatty():
        return tqdm(leave=False, **kwargs)
    return tqdm(file=_LogLines(), mininterval=60, miniters=1, delay=60, leave=False, **kwargs)
