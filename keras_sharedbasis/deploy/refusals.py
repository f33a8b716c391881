"""Saying in one line why a model cannot be exported, and at which layer."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator

import keras
import numpy as np

from keras_sharedbasis.deploy.serving import Serving
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.startup import captured_native_output

_PYTHON_OPS = ("PyFunc", "PyFuncStateless", "EagerPyFunc")
# How LiteRT's converter and ONNX Runtime name an operation that they lack.
_MISSING_OP = re.compile(r"'tf\.(\w+)' op is neither|No Op registered for (\w+)")


def check_weights(model: keras.Model) -> None:
    for layer in reversed(all_layers(model)):  # inner layers come after those that hold them
        if not isinstance(layer, keras.Model) and not all(
            np.isfinite(weight.numpy()).all() for weight in layer.weights
        ):
            raise UserError(
                f'Layer "{layer.name}" of "{model.name}" has weights that are not finite. '
                "Export a model from before its training diverged."
            )


def check_no_python(serving: Serving) -> None:
    """A SavedModel that calls Python would pass its check here, and fail in any other process."""
    if layer := _layer_with(serving, _PYTHON_OPS):
        raise UserError(
            f'Layer "{layer}" calls Python, which an exported file cannot. Write it with keras.ops.'
        )


def _layer_with(serving: Serving, op_types: tuple[str, ...]) -> str | None:
    """The layer in which one of these TensorFlow operations is made."""
    names = {layer.name for layer in serving.model.layers}
    for op in serving.function.get_concrete_function().graph.get_operations():
        if op.type in op_types:
            scopes = (s for part in op.name.split("/") for s in (part.rpartition("_")[0], part))
            return next((scope for scope in scopes if scope in names), op.name)
    return None


@contextlib.contextmanager
def converting(serving: Serving) -> Iterator[None]:
    """Silence the converters, and report a failure in one line."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with captured_native_output(), contextlib.redirect_stdout(io.StringIO()):
            yield
    except (OSError, UserError):
        raise
    except Exception as error:  # each converter has errors of its own
        reason = first_line(error)
        if missing := _MISSING_OP.search(str(error)):
            op = missing[1] or missing[2]
            layer = _layer_with(serving, (op,))
            reason = f"this format has no {op}" + (f', which layer "{layer}" uses' if layer else "")
        raise UserError(
            f'Could not export "{serving.signature.name}": {reason}. Nothing was written. '
            "Replace what is not supported, or try another format."
        ) from error  # in which `atomic_path` can recognise a full disk
    finally:
        logging.disable(level)
