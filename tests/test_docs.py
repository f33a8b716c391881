"""The docs say what the code does."""

import json
import re
import runpy
import types
from pathlib import Path

import pytest

from keras_sharedbasis.cli.commands import COMMANDS
from support import ROOT

DOCS = ROOT / "docs"


def documented(*headings):
    """The fields that these sections of the reports' page name."""
    sections = re.split(r"(?m)^## ", (DOCS / "reports.md").read_text("utf-8"))
    chosen = [section for section in sections if section.startswith(headings)]
    assert len(chosen) == len(headings)
    return set(re.findall(r"`(\w+)`", "".join(chosen)))


def test_the_command_reference_has_each_commands_help():
    add_help = runpy.run_path(str(DOCS / "hooks.py"))["on_page_markdown"]
    page = types.SimpleNamespace(file=types.SimpleNamespace(src_uri="commands.md"))
    _, *sections = add_help("", page=page).split("\n## ")
    for name, section in zip(COMMANDS, sections, strict=True):
        assert f"usage: sharedbasis {name}" in section and "--help" in section


def test_every_field_of_a_run_and_of_evaluate_is_documented(cli, tiny_file, stripes):
    cli("train", "--weights", tiny_file, "--data", stripes, "--epochs", 1, "--output", "run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    fields = {name.removeprefix("val_") for name in (*metrics, *metrics["history"][0])}
    assert not fields - documented("Metrics", "A run's")
    scores = cli("evaluate", "run", "--data", stripes, "--json").json()
    assert not {*scores, *scores["per_class"][0]} - documented("Metrics")


@pytest.mark.slow
def test_every_field_of_a_search_is_documented(cli, stripes):
    small = ("--image-size", 8, "--epochs", 1, "--trials", 1, "--tuner", "grid", "--no-baseline")
    cli("search", "--data", stripes, *small, "--output", "search")
    assert not json.loads(Path("search/metrics.json").read_text()).keys() - documented("A search's")


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/quick_start.md"])
def test_the_python_examples_run_as_pasted(page):
    examples = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"))
    assert examples
    exec(compile("\n".join(examples), page, "exec"), {"__name__": "__main__"})
