"""The package's layout, and what importing it does."""

import ast
import importlib.metadata
import re
import sys

import pytest

import keras_sharedbasis as sb
from support import ROOT, copy_release, finish, run_python, start

PACKAGE = ROOT / "keras_sharedbasis"
# The order of docs/architecture.md. Each package may import only those above it there.
ORDER = re.findall(r"(?m)^\| `(\w+)/` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"))


def packages_imported_by(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("keras_sharedbasis."))


def test_the_documented_layout_is_the_real_one():
    assert sorted(ORDER) == sorted(file.parent.name for file in PACKAGE.glob("*/__init__.py"))
    assert {file.stem for file in PACKAGE.glob("*.py")} == {"__init__", "__main__", "_registered"}


@pytest.mark.parametrize("package", ORDER)
def test_imports_point_one_way(package):
    allowed = {*ORDER[: ORDER.index(package) + 1], "__version__"}
    for file in (PACKAGE / package).rglob("*.py"):
        wrong = set(packages_imported_by(file.read_text("utf-8"))) - allowed
        assert not wrong, f"{file.relative_to(ROOT)} imports {wrong}"


def test_the_layout_check_sees_an_import_inside_a_function():
    source = "import keras_sharedbasis.cli\ndef f():\n    from keras_sharedbasis import deploy"
    assert set(packages_imported_by(source)) == {"cli", "deploy"}


def test_settings_and_names_need_no_framework():
    code = """
import sys
import keras_sharedbasis as sb
sb.TrainSettings(sb.list_models()[0]), sb.SearchSettings(), sb.UserError, sb.run_recipe
print(sorted({"keras", "keras_tuner", "matplotlib", "tensorflow"} & sys.modules.keys()))
"""
    assert run_python(code).strip() == "[]"


@pytest.mark.parametrize(
    "imports",
    [
        "keras_sharedbasis, keras",
        pytest.param("keras, keras_sharedbasis", marks=pytest.mark.slow),
        pytest.param("keras_sharedbasis, tensorflow, keras", marks=pytest.mark.slow),
        pytest.param("keras_sharedbasis.layers.basis, keras", marks=pytest.mark.slow),
    ],
)
def test_saved_models_load_whatever_is_imported_first(imports):
    copy_release("v1")
    code = f"""
import sys, {imports}
for name in ("own", "fused"):
    keras.saving.load_model(f"{{name}}.keras")
print("keras_tuner" in sys.modules, *keras.saving.get_custom_objects())
"""
    has_tuner, *registered = run_python(code).split()
    sources = "".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    classes = re.findall(r"@serializable\nclass (\w+)", sources)
    assert {f"keras_sharedbasis>{name}" for name in classes} <= set(registered)
    assert has_tuner == "False"


def test_python_dash_m_is_the_command_and_answers_help_without_tensorflow():
    result = finish(start(sys.executable, "-X", "importtime", "-m", "keras_sharedbasis", "--help"))
    assert result.status == 0 and "usage: sharedbasis" in result.out
    assert "tyro" in result.err and "tensorflow" not in result.err


def test_the_version_is_the_installed_one():
    assert sb.__version__ == importlib.metadata.version("keras-sharedbasis")
