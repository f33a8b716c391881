"""Writing, reading and running LiteRT files."""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.tools import flatbuffer_utils

from keras_sharedbasis.config.formats import LABELS_FILE
from keras_sharedbasis.data.calibration import fits_range
from keras_sharedbasis.deploy import saved_model
from keras_sharedbasis.deploy.litert_metadata import METADATA_KEY, build_metadata
from keras_sharedbasis.deploy.serving import (
    INPUT_NAME,
    SIGNATURE_KEY,
    Contents,
    Runner,
    Serving,
)
from keras_sharedbasis.graph.signature import NORMALIZATIONS, Output, Signature
from keras_sharedbasis.graph.signature_probes import Activation

_BUFFER_ALIGNMENT = 16
_ACTIVATIONS: dict[str, Activation] = {
    "SOFTMAX": "softmax",
    "LOG_SOFTMAX": "log_softmax",
    "LOGISTIC": "sigmoid",
}
_KEEP_VALUES = ("QUANTIZE", "DEQUANTIZE", "RESHAPE", "SQUEEZE")


def write(serving: Serving, path: Path) -> None:
    model = flatbuffer_utils.read_model_from_bytearray(bytearray(_convert(serving)))
    if serving.io != "float32":
        _check_integer_only(model)
    _compact(model)
    name_of = {entry.tensorIndex: entry.name.decode() for entry in model.signatureDefs[0].outputs}
    order = [name_of[index] for index in model.subgraphs[0].outputs]
    _attach(model, METADATA_KEY, build_metadata(serving.signature, serving.io, order))
    _attach(model, SIGNATURE_KEY, serving.signature.to_json().encode())
    model.buffers = [_AlignedBuffer(buffer.data) for buffer in model.buffers]
    path.write_bytes(flatbuffer_utils.convert_object_to_bytearray(model))
    if serving.signature.class_output:
        # LiteRT's convention for a model's associated files is a zip archive at its end.
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(LABELS_FILE, serving.labels_text.encode(errors="backslashreplace"))


def _convert(serving: Serving) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        saved_model.write(serving, Path(folder))
        converter = tf.lite.TFLiteConverter.from_saved_model(folder)
        if serving.int8_images is not None:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = lambda: ([b] for b in _calibration_batches(serving))
        if serving.io != "float32":
            converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
            converter.inference_input_type = tf.as_dtype(serving.io)
            converter.inference_output_type = tf.as_dtype(serving.io)
        return converter.convert()


def _calibration_batches(serving: Serving) -> Iterator[np.ndarray]:
    """For an integer input, they span exactly black to white, so that it takes a photo's bytes.

    The converter scales the input by the extremes that it sees, which dim photos do not reach.
    """
    signature = serving.signature
    mean, deviation = map(np.array, NORMALIZATIONS[signature.pixels])
    black, white = float(min(-mean / deviation)), float(max((255 - mean) / deviation))
    takes_bytes = serving.io != "float32" and signature.takes_photos
    if takes_bytes and serving.int8_images is not None:
        takes_bytes = fits_range(*serving.int8_images.extremes(), signature.pixels)
    for batch in serving.calibration_batches():
        if takes_bytes:
            batch = batch.clip(black, white)
            batch.flat[0], batch.flat[-1] = black, white
        yield batch


def _check_integer_only(model: schema.ModelT) -> None:
    floats = (schema.TensorType.FLOAT16, schema.TensorType.FLOAT32, schema.TensorType.FLOAT64)
    for graph in model.subgraphs:
        for operator in graph.operators:
            name = _operator_name(model, operator)
            reads_floats = any(graph.tensors[i].type in floats for i in operator.inputs if i >= 0)
            if reads_floats and name != "QUANTIZE":
                place = graph.tensors[operator.outputs[0]].name.decode()
                raise ValueError(f'LiteRT has no integer form of {name}, at "{place}"')


def _operator_name(model: schema.ModelT, operator: schema.OperatorT) -> str:
    return flatbuffer_utils.opcode_to_name(model, operator.opcodeIndex)


def _compact(model: schema.ModelT) -> None:
    """Store equal constants once, and drop inner tensors' names, which outweigh a small model."""
    first_with: dict[bytes, int] = {}
    for graph in model.subgraphs:
        for index, tensor in enumerate(graph.tensors):
            if index not in graph.inputs and index not in graph.outputs:
                tensor.name = f"t{index}".encode()
            if (data := model.buffers[tensor.buffer].data) is not None and len(data):
                tensor.buffer = first_with.setdefault(bytes(data), tensor.buffer)
    in_use = {*first_with.values(), *(entry.buffer for entry in model.metadata or ())}
    for index, buffer in enumerate(model.buffers):
        if index not in in_use:
            buffer.data = None


def _attach(model: schema.ModelT, name: str, content: bytes) -> None:
    model.metadata = [*(model.metadata or ()), schema.MetadataT(name, len(model.buffers))]
    model.buffers.append(schema.BufferT(np.frombuffer(content, "uint8")))


class _AlignedBuffer(schema.BufferT):
    """The schema asks for aligned data, and the Python code that is generated from it forgets."""

    data: Any

    def Pack(self, builder: flatbuffers.Builder) -> int:
        if self.data is not None:
            self.data = np.frombuffer(self.data, "uint8")
            builder.Prep(_BUFFER_ALIGNMENT, len(self.data))
        return super().Pack(builder)


def read(path: Path) -> Contents:
    model = flatbuffer_utils.read_model_from_bytearray(bytearray(path.read_bytes()))
    graph, ends = model.subgraphs[0], model.signatureDefs[0]
    makers = {index: operator for operator in graph.operators for index in operator.outputs}

    def shape(index: int) -> tuple[int | None, ...]:
        tensor = graph.tensors[index]
        return tuple(int(n) if n >= 0 else None for n in tensor.shapeSignature or tensor.shape)

    def activation(index: int) -> Activation:
        name = _operator_name(model, makers[index]) if index in makers else ""
        if name in _KEEP_VALUES:
            return activation(makers[index].inputs[0])
        return _ACTIVATIONS.get(name, "logits")

    outputs = [
        Output(end.name.decode(), shape(end.tensorIndex)[1:], activation(end.tensorIndex))
        for end in ends.outputs
    ]
    entries = {entry.name.decode(): model.buffers[entry.buffer] for entry in model.metadata or ()}
    stored = entries.get(SIGNATURE_KEY)
    return Contents(
        shape({end.name.decode(): end.tensorIndex for end in ends.inputs}[INPUT_NAME]),
        tuple(outputs),
        _read_labels(path),
        Signature.from_json(bytes(stored.data)) if stored else None,
    )


def _read_labels(path: Path) -> tuple[str, ...] | None:
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        return tuple(archive.read(LABELS_FILE).decode().splitlines())


def load(path: Path, threads: int = 1) -> Runner:
    """Integer input and output are converted from and to the real values that they stand for."""
    runner = Interpreter(
        model_content=path.read_bytes(), num_threads=threads
    ).get_signature_runner()
    given, results = runner.get_input_details()[INPUT_NAME], runner.get_output_details()

    def run(images: np.ndarray) -> list[np.ndarray]:
        outputs = runner(images=_quantized(images, given))
        return [_real(outputs[name], results[name]) for name in sorted(outputs)]

    return run


def _quantized(values: np.ndarray, tensor: dict[str, Any]) -> np.ndarray:
    scale, zero = tensor["quantization"]
    if scale:
        limits = np.iinfo(tensor["dtype"])
        values = np.round(values / np.float32(scale) + zero).clip(limits.min, limits.max)
    return values.astype(tensor["dtype"], copy=False)


def _real(values: np.ndarray, tensor: dict[str, Any]) -> np.ndarray:
    scale, zero = tensor["quantization"]
    return (values.astype("float32") - zero) * scale if scale else values
