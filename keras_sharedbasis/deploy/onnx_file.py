"""Writing and running ONNX files."""

import ast
import json
import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_sharedbasis.deploy.loaded_file import (
    LoadedFile,
    TensorInfo,
    only_input,
    presumed_signature,
)
from keras_sharedbasis.deploy.serving import INPUT_NAME, SIGNATURE_KEY, Serving
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.graph.signature_probes import Activation

if TYPE_CHECKING:
    import onnx

_OPSET = 17
_ACTIVATIONS: dict[str, Activation] = {
    "Softmax": "softmax",
    "LogSoftmax": "log_softmax",
    "Sigmoid": "sigmoid",
}
_KEEP_VALUES = (
    *("QuantizeLinear", "DequantizeLinear", "Cast", "Identity"),
    *("Reshape", "Flatten", "Squeeze", "Unsqueeze"),
)
# ONNX has no convention for class names. These are the metadata entries that converters use.
_LABEL_KEYS = ("class_names", "labels", "classes", "names", "id2label")
_MAX_LABELS_LENGTH = 2**22
_NUMPY_TYPES = {"float": "float32", "double": "float64"}


def _runtime() -> ModuleType:
    """ONNX Runtime, with the telemetry that it has on by default turned off."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def write(serving: Serving, path: Path) -> None:
    import onnx
    import tf2onnx

    model, _ = tf2onnx.convert.from_function(
        serving.function, serving.input_spec, _OPSET, custom_op_handlers={"Erfc": (_erfc, [])}
    )
    _store_captured_tensors(model.graph, serving)
    _shorten_names(model.graph)
    order = [output.name for output in serving.signature.outputs]
    model.graph.output.sort(key=lambda output: order.index(output.name))
    names = serving.signature.class_names
    entries = {"class_names": json.dumps(names)} if names else {}
    entries[SIGNATURE_KEY] = serving.signature_json
    onnx.helper.set_model_props(model, entries)
    onnx.save(model, path)
    if serving.int8_images is not None:
        _quantize(path, serving)
    if serving.weight_bits == 4:
        from keras_sharedbasis.deploy.four_bits.onnx_weights import in_four_bits

        model = in_four_bits(onnx.load(path))
        _shorten_names(model.graph)
        onnx.save(model, path)


def _erfc(graph: Any, node: Any, name: str, _: list[str]) -> None:
    """TensorFlow's exact gelu uses erfc(x), which ONNX has only as 1 - erf(x)."""
    erf = graph.make_node("Erf", node.input[:1])
    one = graph.make_const(f"{name}_one", np.ones((), "float32"))
    node.type = "Sub"
    graph.replace_inputs(node, [one.output[0], erf.output[0]])


def _store_captured_tensors(graph: "onnx.GraphProto", serving: Serving) -> None:
    """tf2onnx makes an input of each tensor that a layer holds, as `Normalization` its mean."""
    from onnx import numpy_helper

    captures = serving.function.get_concrete_function().graph.captures
    held = {placeholder.name: tensor for tensor, placeholder in captures}
    for value in [value for value in graph.input if value.name in held]:
        graph.input.remove(value)
        graph.initializer.append(numpy_helper.from_array(np.asarray(held[value.name]), value.name))


def _shorten_names(graph: "onnx.GraphProto") -> None:
    """TensorFlow's names for inner tensors outweigh a small model."""
    if any(attribute.HasField("g") for node in graph.node for attribute in node.attribute):
        return  # the branches of control flow refer to these names too
    names = {"": "", **{value.name: value.name for value in (*graph.input, *graph.output)}}

    def short(name: str) -> str:
        return names.setdefault(name, f"_{len(names)}")

    for tensor in graph.initializer:
        tensor.name = short(tensor.name)
    for value in graph.value_info:
        value.name = short(value.name)
    for index, node in enumerate(graph.node):
        node.name = f"n{index}"
        node.input[:], node.output[:] = [*map(short, node.input)], [*map(short, node.output)]


def _quantize(path: Path, serving: Serving) -> None:
    _runtime()
    from onnxruntime import quantization

    feeds = ({INPUT_NAME: batch} for batch in serving.calibration_batches())

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> dict[str, np.ndarray] | None:
            return next(feeds, None)

    # With signed activations, ONNX Runtime on x86 leaves most convolutions in float. Without VNNI
    # it adds pairs of products in 16 bits, which weights of more than 7 bits can overflow.
    quantization.quantize_static(
        path,
        path,
        Reader(),
        per_channel=True,
        reduce_range=True,
        activation_type=quantization.QuantType.QUInt8,
    )


def load(path: Path, threads: int = 1) -> LoadedFile:
    """Open a file of any converter."""
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    session = runtime.InferenceSession(path, options, ["CPUExecutionProvider"])
    given = only_input([_describe(value) for value in session.get_inputs()])
    outputs = tuple(_describe(value) for value in session.get_outputs())
    entries = session.get_modelmeta().custom_metadata_map

    def run(inputs: np.ndarray) -> list[np.ndarray]:
        return session.run(None, {given.name: inputs})

    if SIGNATURE_KEY in entries:
        return LoadedFile(run, given, outputs, Signature.from_json(entries[SIGNATURE_KEY]))
    labels = next((_labels_in(entries[key]) for key in _LABEL_KEYS if key in entries), None)
    signature = presumed_signature(path, given, outputs, _last_activations(path), labels)
    return LoadedFile(run, given, outputs, signature, is_presumed=True)


def _describe(value: Any) -> TensorInfo:
    if not value.type.startswith("tensor("):
        raise ValueError(f'"{value.name}" is a {value.type}, and not a tensor')
    dtype = value.type.removeprefix("tensor(").removesuffix(")")
    shape = tuple(size if isinstance(size, int) and size > 0 else None for size in value.shape)
    return TensorInfo(value.name, _NUMPY_TYPES.get(dtype, dtype), shape)


def _last_activations(path: Path) -> list[Activation]:
    import onnx

    graph = onnx.load_model_from_string(path.read_bytes()).graph
    makers = {name: node for node in graph.node for name in node.output}

    def activation(name: str) -> Activation:
        kind = makers[name].op_type.removeprefix("QLinear") if name in makers else ""
        if kind in _KEEP_VALUES:
            return activation(makers[name].input[0])
        return _ACTIVATIONS.get(kind, "logits")

    return [activation(value.name) for value in graph.output]


def _labels_in(text: str) -> list[str] | None:
    """A list or a dictionary by number, in JSON or as Python prints it, or else plain names."""
    if len(text) > _MAX_LABELS_LENGTH:
        raise ValueError(f"its class names have more than {_MAX_LABELS_LENGTH:,} characters")
    if not text.lstrip().startswith(("[", "{")):
        lines = text.strip().splitlines()
        return [name.strip() for name in (lines if len(lines) > 1 else text.split(","))]
    for parse in (json.loads, ast.literal_eval):
        try:
            names = parse(text)
            if isinstance(names, dict):
                by_number = {int(number): name for number, name in names.items()}
                names = [by_number[number] for number in range(len(names))]
        except (ValueError, SyntaxError, KeyError):
            continue
        return [str(name) for name in names] if isinstance(names, list) else None
    return None
