"""MkDocs calls this to add each command's `--help` to the command reference."""

import contextlib
import io
import os
import re
from typing import Any
from unittest import mock

from keras_sharedbasis.cli import main
from keras_sharedbasis.cli.commands import COMMANDS


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "commands.md":
        return markdown
    sections = [f"## {name}\n\n```text\n{_help(name)}```\n" for name in COMMANDS]
    return "\n".join([markdown, *sections])


def _help(command: str) -> str:
    printed = io.StringIO()
    with (
        mock.patch.dict(os.environ, COLUMNS="90"),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    return re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue())
