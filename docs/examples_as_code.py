"""Shows each docstring's example as code. Markdown would read Keras's form as a quotation."""

import textwrap
from typing import Any

import griffe


class ExamplesAsCode(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            before, heading, example = obj.docstring.value.partition("Example:\n")
            if heading:
                code = textwrap.indent(textwrap.dedent(example).strip(), "    ")
                obj.docstring.value = f"{before}Examples:\n{code}"
