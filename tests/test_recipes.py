import json
import re
import runpy
import sys
from pathlib import Path

import pytest

from keras_sharedbasis.cli import app
from keras_sharedbasis.config.families import paper_errors
from support import ROOT, finish, start

TRAINS_A_CLASSIFIER = re.compile(r"TrainSettings\(\s*model=").search
RECIPES = sorted(p for p in (ROOT / "recipes").glob("*.py") if TRAINS_A_CLASSIFIER(p.read_text()))
# Tracing takes time in proportion to depth, and the demo or another recipe trains these blocks.
STAND_INS = {
    "cifar_resnet56_s16u1_double": "cifar_resnet20_s16u1_double",
    "resnet34_s48u1_double": "resnet18_s48u1_double",
    "resnet50_shared": "resnet18_s8u1",
    "resnet101_shared": "resnet18_s8u1",
}


def run_recipe(path, monkeypatch, *flags):
    monkeypatch.setattr(sys, "argv", [str(path), *map(str, flags)])
    runpy.run_path(str(path), run_name="__main__")


def test_the_listed_flags_cover_every_row_of_the_papers_tables(monkeypatch):
    runs = []
    monkeypatch.setattr(app, "_run", runs.append)
    for path in RECIPES:
        for flags in re.findall(r"^    (--data .*?) +#", path.read_text(), re.MULTILINE):
            run_recipe(path, monkeypatch, *flags.split())
    assert {run.model for run in runs} == {name for name, error in paper_errors().items() if error}
    unpenalised = {run.model for run in runs if run.ortho_weight == 0}
    assert unpenalised == {"resnet50_shared", "cifar_resnet34_s32u1", "cifar_resnet56_s16u1"}


@pytest.mark.slow
@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)
def test_the_recipe_runs_end_to_end(path, monkeypatch, stripes):
    small = ("--epochs", 1, "--image-size", 32, "--batch-size", 4, "--max-images", 8)
    own = runpy.run_path(str(path))["SETTINGS"].model
    stand_in = ("--model", STAND_INS[own]) if own in STAND_INS else ()
    run_recipe(path, monkeypatch, "--data", stripes, *small, *stand_in, "--output", "run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["model"] == STAND_INS.get(own, own)
    assert metrics["epochs"] == 1 and metrics["history"][0]["penalty"] > 0


@pytest.mark.slow
def test_the_demo_reads_held_out_digits(monkeypatch):
    monkeypatch.delenv("TF_ENABLE_ONEDNN_OPTS")  # the recipe's own choice, as in `make demo`
    recipe = ROOT / "recipes" / "imagenet_resnet50_shared.py"
    result = finish(start(sys.executable, recipe, "--output", "run"))
    assert result.status == 0 and "DEMO" in result.err, result.err
    assert json.loads(Path("run/metrics.json").read_text())["test_top1"] >= 0.95
