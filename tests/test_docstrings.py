import contextlib
import dataclasses
import doctest
import inspect
import re

import keras
import pytest

import keras_sharedbasis as sb
from support import ROOT

WITH_EXAMPLES = [name for name in sb.__all__ if ">>>" in inspect.getdoc(getattr(sb, name))]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name):
    item = getattr(sb, name)
    scope = {
        **vars(inspect.getmodule(item)),
        **{public: getattr(sb, public) for public in sb.__all__},
        "keras": keras,
    }
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(item), scope, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"::: keras_sharedbasis\.(\w+)", page)) == sorted(sb.__all__)


def missing_sections(item):
    text, signature = inspect.getdoc(item), None
    with contextlib.suppress(ValueError):  # an exception's is built in
        signature = inspect.signature(item)
    parameters = signature.parameters.values() if signature else ()
    named = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    missing = [] if "Example:" in text and ">>>" in text else ["Example"]
    if dataclasses.is_dataclass(item):  # a field is described under Attributes, or beside itself
        source = "".join(inspect.getsource(c) for c in item.__mro__ if dataclasses.is_dataclass(c))
        described = re.findall(r'(?m)^    (\w+): .*\n(?:    [ )].*\n)*?    """', source)
        named = [name for name in named if name not in described]
    elif named and "Args:" not in text:
        missing.append("Args")
    missing += [name for name in named if not re.search(rf"(?m)^ +(\w+, )*{name}(, \w+)*:", text)]
    gives_a_result = inspect.isfunction(item) and signature.return_annotation not in (None, "None")
    if gives_a_result and "Returns:" not in text:
        missing.append("Returns")
    return missing


@pytest.mark.parametrize("name", sb.__all__)
def test_the_docstring_has_its_arguments_its_result_and_an_example(name):
    assert missing_sections(getattr(sb, name)) == []


def test_the_check_sees_what_a_docstring_lacks():
    def bare(first: int, second: int) -> int:
        """Add.

        Args:
            first: A number.
        """

    assert missing_sections(bare) == ["Example", "second", "Returns"]
