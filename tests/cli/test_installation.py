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


def install(requirement, folder):
    """Returns the new environment's site-packages."""
    venv.create(folder)
    pip = (sys.executable, "-m", "pip", "--python", Path(folder, "bin/python"))
    call(*pip, "install", "--no-deps", "--no-compile", requirement)
    (packages,) = Path(folder).glob("lib/*/site-packages")
    return packages


def files_in(packages):
    found = (packages / "keras_sharedbasis").rglob("*")
    return {file.relative_to(packages): file.read_bytes() for file in found if file.is_file()}


def test_a_wheel_and_a_git_url_install_the_same_copy_which_runs_the_demo(tmp_path):
    ignored = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    clone = shutil.copytree(ROOT, tmp_path / "clone", ignore=ignored)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Copy")):
        call("git", "-C", clone, *step)
    call(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", clone)
    (wheel,) = Path("dist").glob("*.whl")
    packages = install(wheel, "env")
    assert files_in(install(f"git+{clone.as_uri()}", "other")) == files_in(packages) != {}
    assert Path("other/bin/sharedbasis").exists()
    shutil.rmtree(clone)

    # The dependencies are borrowed from this environment, to save installing TensorFlow again.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    small = ("--model", "cifar_resnet20_s8u1", "--image-size", 16, "--epochs", 6)
    result = finish(start("env/bin/sharedbasis", "train", *small, "--output", "run"))
    assert result.status == 0 and "DEMO" in result.err, result.err
    assert json.loads(Path("run/metrics.json").read_text())["test_top1"] > 0.8
