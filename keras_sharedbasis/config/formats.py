"""Which format a path asks for. Imports no TensorFlow, so that a bad path is refused at once."""

import dataclasses
import importlib.util
from pathlib import Path
from typing import Literal, get_args

from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.files import check_writable

Format = Literal["litert", "onnx", "saved_model"]
Io = Literal["float32", "uint8", "int8"]

LABELS_FILE = "labels.txt"
# Where a SavedModel has its labels and its signature.
EXTRAS_FOLDER, SIGNATURE_FILE = "assets.extra", "keras_sharedbasis.json"
_SAVED_MODEL_FILES = (
    *("saved_model.pb", "fingerprint.pb", "variables", "assets", EXTRAS_FOLDER),
    *("variables/variables.index", "variables/variables.data-00000-of-00001"),
    *(f"{EXTRAS_FOLDER}/{LABELS_FILE}", f"{EXTRAS_FOLDER}/{SIGNATURE_FILE}"),
)
_FORMATS: dict[str, Format] = {".tflite": "litert", ".onnx": "onnx"}


def format_of(path: Path) -> Format:
    return _FORMATS.get(path.suffix.lower(), "saved_model")


def is_exported_file(path: Path) -> bool:
    return format_of(path) != "saved_model" and not path.is_dir()


def check_onnx_extra(*modules: str) -> None:
    if not all(map(importlib.util.find_spec, modules)):
        raise UserError('ONNX needs an extra. In the checkout, run: pip install ".[onnx]"')


@dataclasses.dataclass(frozen=True)
class Target:
    """The file that an export is to write. Making one refuses what cannot be written."""

    path: Path
    optimize: Literal["size", "latency"] = "size"
    int8: bool = False
    io: Io = "float32"
    batch_size: int | None = None
    weight_bits: int = 8

    @property
    def format(self) -> Format:
        return format_of(self.path)

    @property
    def is_for_microcontrollers(self) -> bool:
        return self.io != "float32"

    def __post_init__(self) -> None:
        if self.weight_bits not in (4, 8):
            raise UserError(f"weight_bits must be 4 or 8, not {self.weight_bits!r}.")
        if self.weight_bits == 4 and not self.int8:
            raise UserError("Four-bit weights need --int8 (int8=True in Python). Add it.")
        if self.optimize not in ("size", "latency"):
            raise UserError(f'optimize must be "size" or "latency", not {self.optimize!r}.')
        if self.io not in get_args(Io):
            raise UserError(f'io must be "float32", "uint8" or "int8", not {self.io!r}.')
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size, 1)
        self._check_path()
        if self.io != "float32" and not (self.int8 and self.format == "litert"):
            raise UserError(
                f"Only an int8 .tflite file can have {self.io} input and output. Write a .tflite "
                "file with --int8 (int8=True in Python)."
            )
        if self.format == "onnx":
            check_onnx_extra("onnx", "onnxruntime", "tf2onnx")
        check_writable(self.path)

    def _check_path(self) -> None:
        path = self.path
        if self.format != "saved_model":
            if path.is_dir():
                raise UserError(f'"{path}" is a folder. Name a file.')
        elif path.suffix and not path.is_dir():
            raise UserError(
                f'Unknown suffix "{path.suffix}" in "{path}". '
                "Use .tflite, .onnx, or none for a SavedModel folder."
            )
        elif path.exists() and not _is_saved_model_or_empty(path):
            raise UserError(f'"{path}" exists and is not a SavedModel. Choose another path.')
        elif self.int8:
            raise UserError("A SavedModel cannot be int8. Export to .tflite or .onnx.")
        else:
            _check_nothing_added(path)


def _is_saved_model_or_empty(path: Path) -> bool:
    if not path.is_dir() or path.resolve() == Path.cwd():
        return False
    return (path / "saved_model.pb").exists() or not any(path.iterdir())


def _check_nothing_added(folder: Path) -> None:
    for child in folder.rglob("*"):
        is_ours = child.relative_to(folder).as_posix() in _SAVED_MODEL_FILES
        if (not is_ours and child.name != ".DS_Store") or child.is_symlink():
            raise not_ours(folder, child)


def not_ours(folder: Path, file: Path) -> UserError:
    """The refusal to replace a SavedModel folder that holds this file."""
    return UserError(
        f'Replacing "{folder}" would delete "{file}", which export did not write. '
        "Move it away, or choose another path."
    )
