"""Opening saved models with a Keras before 3.16.

It rejects the arguments that newer releases write, even at their defaults. And its safe mode lets
a file name any function of Keras, such as one that downloads or that turns safe mode off.
"""

import contextlib
import importlib
import json
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import keras

from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.scratch import scratch_folder

IS_OLDER = tuple(int(part) for part in keras.__version__.split(".")[:2]) < (3, 16)

_CONFIG = "config.json"
_NEWER_DEFAULTS = {
    "input_axes": None,
    "output_axes": None,
    "quantization_config": None,
    "renorm": False,
    "renorm_clipping": None,
    "renorm_momentum": 0.99,
}
_IMPORTED_BY_KERAS = ("keras", "keras_hub", "keras_cv", "keras_nlp")
_LAYERS_THAT_LOAD_CODE = ("TFSMLayer", "TorchModuleWrapper")
_PARTS_OF_A_MODEL = (
    keras.DTypePolicy,
    keras.Initializer,
    keras.Loss,
    keras.Metric,
    keras.Operation,
    keras.Optimizer,
    keras.Regularizer,
    keras.constraints.Constraint,
    keras.optimizers.schedules.LearningRateSchedule,
)
_MODULES_OF_MATH = tuple(f"keras.src.{m}." for m in ("activations", "losses", "metrics", "ops"))


@contextlib.contextmanager
def readable_file(path: Path) -> Iterator[Path]:
    """This `.keras` or `.h5` model, or a copy that the installed Keras can read."""
    if not IS_OLDER:
        yield path
    elif not (path.suffix.lower() == ".keras" and zipfile.is_zipfile(path)):
        with h5py.File(path, "r") as file:
            _check_names(json.loads(file.attrs.get("model_config", "{}")), path)
        yield path
    else:
        with scratch_folder() as scratch, writing_to():
            yield _without_newer_defaults(path, scratch / path.name)


def _without_newer_defaults(path: Path, copy: Path) -> Path:
    with zipfile.ZipFile(path) as old:
        config = json.loads(old.read(_CONFIG))
        _check_names(config, path)
        for entry in _saved_objects(config):
            arguments = entry.get("config")
            is_from_keras = str(entry.get("module")).startswith("keras")  # our own layers too
            if is_from_keras and isinstance(arguments, dict):
                for name, default in _NEWER_DEFAULTS.items():
                    if name in arguments and arguments[name] == default:
                        del arguments[name]
        with zipfile.ZipFile(copy, "w") as new:
            new.writestr(_CONFIG, json.dumps(config))
            for name in set(old.namelist()) - {_CONFIG}:
                with old.open(name) as source, new.open(name, "w", force_zip64=True) as target:
                    shutil.copyfileobj(source, target)
    return copy


def _saved_objects(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict):
        if "class_name" in config:
            yield config
        config = list(config.values())
    for item in config if isinstance(config, list) else ():
        yield from _saved_objects(item)


def _check_names(config: Any, path: Path) -> None:
    for entry in _saved_objects(config):
        name = str(
            entry.get("config") if entry["class_name"] == "function" else entry["class_name"]
        )
        module = str(entry.get("module"))
        is_imported = module.partition(".")[0] in _IMPORTED_BY_KERAS
        if name in _LAYERS_THAT_LOAD_CODE or (is_imported and not _is_harmless(module, name)):
            raise UserError(
                f'"{path}" holds "{name}", which Keras {keras.__version__} cannot load safely. '
                "If you trust the file, load it in Python."
            )


def _is_harmless(module: str, name: str) -> bool:
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        # Keras will not find it either, unless it is in Keras's table of dotted and private names.
        return name.isidentifier() and "._" not in module
    if isinstance(found, type):
        return issubclass(found, _PARTS_OF_A_MODEL)
    return getattr(found, "__module__", "").startswith(_MODULES_OF_MATH)
