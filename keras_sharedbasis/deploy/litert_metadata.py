"""`TFLITE_METADATA`: what MediaPipe and Android Studio read to learn how to use a file.

The libraries for it pin other versions of flatbuffers than TensorFlow's, so the few tables that
are needed are built and read here. Each is its fields, by their places in `metadata_schema.fbs`.
"""

import zipfile
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
from flatbuffers import number_types

from keras_sharedbasis.config.formats import LABELS_FILE
from keras_sharedbasis.deploy.inputs import pixels_of, resizing_of
from keras_sharedbasis.deploy.loaded_file import Normalization
from keras_sharedbasis.deploy.serving import INPUT_NAME, Serving, labels_of
from keras_sharedbasis.graph.signature import NORMALIZATIONS, Output

KEY = "TFLITE_METADATA"

Table = dict[int, Any]

# The places of the fields that are both written and read.
_SUBGRAPHS, _INPUTS, _OUTPUTS, _PROCESS_UNITS, _ASSOCIATED_FILES = 3, 2, 3, 4, 6
# The values of enums.
_FEATURE_PROPERTIES, _IMAGE_PROPERTIES = 1, 2
_RGB, _GRAYSCALE = 1, 2
_NORMALIZATION_OPTIONS = 1
_TENSOR_AXIS_LABELS = 2

_MAX_LABELS_BYTES = 2**24


def build(serving: Serving) -> bytes:
    """The metadata of a file whose outputs are in the order of the model's."""
    signature = serving.signature
    labelled = signature.class_output if labels_of(signature) else None
    outputs = [_output(output, output is labelled) for output in signature.outputs]
    subgraph = {_INPUTS: [_input(serving)], _OUTPUTS: outputs}
    model = {0: signature.name, _SUBGRAPHS: [subgraph], 7: "1.0.0"}  # the oldest parser for it
    builder = flatbuffers.Builder()
    builder.Finish(_pack(builder, model), b"M001")
    return bytes(builder.Output())


def _can_describe_pixels(serving: Serving) -> bool:
    """Metadata has no word for BGR, and its readers feed an integer input the image's own bytes."""
    signature = serving.signature
    if signature.shape[2:] != (signature.channels,) or signature.pixels == "caffe":
        return False
    return serving.io == "float32" or (serving.spans_pixel_range and signature.pixels != "torch")


def _input(serving: Serving) -> Table:
    signature, io = serving.signature, serving.io
    if not serving.takes_images:
        return {0: INPUT_NAME, 3: _features()}
    description = f"Pixels: {pixels_of(signature)}. Resizing: {resizing_of(signature)}."
    if not _can_describe_pixels(serving):  # so that a reader refuses it, and does not guess
        return {0: INPUT_NAME, 1: description, 3: _features()}
    mean, deviation = (np.array(values, "float32") for values in NORMALIZATIONS[signature.pixels])
    colours = _RGB if signature.channels == 3 else _GRAYSCALE
    if io == "float32":
        low, high = -mean / deviation, (255 - mean) / deviation
    else:
        low, high = np.array([[np.iinfo(io).min], [np.iinfo(io).max]], "float32")
    return {
        0: INPUT_NAME,
        1: description,
        3: {0: _IMAGE_PROPERTIES, 1: {0: colours}},  # content
        _PROCESS_UNITS: [{0: _NORMALIZATION_OPTIONS, 1: {0: mean, 1: deviation}}],
        5: {0: high, 1: low},  # stats
    }


def _output(output: Output, has_labels: bool) -> Table:
    meaning = {"class": "Scores", "mask": "Mask"}.get(output.predicts)
    description = f"{meaning}: {output.activation}." if meaning else "Values."
    table = {0: output.name, 1: description, 3: _features()}
    labels = {_ASSOCIATED_FILES: [{0: LABELS_FILE, 2: _TENSOR_AXIS_LABELS}]}
    return table | labels if has_labels else table


def _features() -> Table:
    return {0: _FEATURE_PROPERTIES, 1: {}}


def _pack(builder: flatbuffers.Builder, value: Any) -> int:
    """Write a string, an array, a list of tables or a table. Every number is an enum's byte."""
    if isinstance(value, str):
        return builder.CreateString(value, errors="backslashreplace")
    if isinstance(value, np.ndarray):
        return builder.CreateNumpyVector(value)
    if isinstance(value, list):
        items = [_pack(builder, item) for item in value]
        builder.StartVector(4, len(items), 4)
        for item in reversed(items):
            builder.PrependUOffsetTRelative(item)
        return builder.EndVector()
    children = {slot: _pack(builder, v) for slot, v in value.items() if not isinstance(v, int)}
    builder.StartObject(max(value, default=-1) + 1)
    for slot, field in value.items():
        if slot in children:
            builder.PrependUOffsetTRelativeSlot(slot, children[slot], 0)
        else:
            builder.PrependUint8Slot(slot, field, 0)
    return builder.EndObject()


def read_normalization(metadata: bytes | None) -> Normalization | None:
    for unit in _tables_at(metadata, _SUBGRAPHS, _INPUTS, _PROCESS_UNITS):
        if _byte(unit, 0) == _NORMALIZATION_OPTIONS:
            options = flatbuffers.Table(unit.Bytes, unit.Indirect(unit.Pos + _offset(unit, 1)))
            return _floats(options, 0), _floats(options, 1)
    return None


def read_labels(path: Path, metadata: bytes | None) -> list[str] | None:
    """The lines of the file that the metadata names, in the archive at the model's end."""
    if not zipfile.is_zipfile(path):
        return None
    named = [
        file.String(file.Pos + _offset(file, 0)).decode()
        for file in _tables_at(metadata, _SUBGRAPHS, _OUTPUTS, _ASSOCIATED_FILES)
        if _byte(file, 2) == _TENSOR_AXIS_LABELS
    ]
    with zipfile.ZipFile(path) as archive:
        name = next((name for name in (*named, LABELS_FILE) if name in archive.namelist()), None)
        if name is None:
            return None
        if archive.getinfo(name).file_size > _MAX_LABELS_BYTES:
            raise ValueError(f'its "{name}" has more than {_MAX_LABELS_BYTES:,} bytes')
        return archive.read(name).decode("utf-8-sig", "replace").rstrip("\r\n").splitlines()


def _tables_at(metadata: bytes | None, *fields: int) -> list[flatbuffers.Table]:
    """The tables that are reached from the root through these fields, each a list of tables."""
    if not metadata:
        return []
    tables = [flatbuffers.Table(metadata, int.from_bytes(metadata[:4], "little"))]
    for field in fields:
        tables = [child for table in tables for child in _children(table, field)]
    return tables


def _children(table: flatbuffers.Table, field: int) -> list[flatbuffers.Table]:
    if not (offset := _offset(table, field)):
        return []
    places = (table.Vector(offset) + 4 * number for number in range(table.VectorLen(offset)))
    return [flatbuffers.Table(table.Bytes, table.Indirect(place)) for place in places]


def _offset(table: flatbuffers.Table, field: int) -> int:
    """Where a field is within its table, or 0 if it is absent."""
    return table.Offset(4 + 2 * field)


def _byte(table: flatbuffers.Table, field: int) -> int:
    offset = _offset(table, field)
    return table.Get(number_types.Uint8Flags, table.Pos + offset) if offset else 0


def _floats(table: flatbuffers.Table, field: int) -> np.ndarray:
    return table.GetVectorAsNumpy(number_types.Float32Flags, _offset(table, field))
