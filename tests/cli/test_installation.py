"""The package as users get it, away from the checkout."""

import json
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from support import ROOT, finish, start

pytestmark = pytest.mark.slow


def call(*args):
    subprocess.run([str(arg) for arg in args], check=True, capture_output=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(source, tmp_path):
    ignored = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    clone = shutil.copytree(ROOT, tmp_path / "clone", ignore=ignored)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", clone)
        (requirement,) = Path("dist").glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Copy")):
            call("git", "-C", clone, *step)
        requirement = f"git+{clone.as_uri()}"

    # The dependencies are borrowed from this environment, to save installing TensorFlow again.
    venv.create("env", with_pip=True)
    call("env/bin/python", "-m", "pip", "install", "--no-deps", requirement)
    (packages,) = Path("env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    shutil.rmtree(clone)

    small = ("--model", "cifar_resnet20_s8u1", "--image-size", 16, "--epochs", 6)
    result = finish(start("env/bin/sharedbasis", "train", *small, "--output", "run"))
    assert result.status == 0 and "DEMO" in result.err, result.err
    assert json.loads(Path("run/metrics.json").read_text())["test_top1"] > 0.8
