"""Writing, reading and running ONNX files."""

import json
import os
from pathlib import Path
from typing import Any

from keras_sharedbasis.deploy.serving import (
    INPUT_NAME,
    SIGNATURE_KEY,
    Contents,
    Runner,
    Serving,
)
from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.graph.signature_probes import Activation

_OPSET = 17
_ACTIVATIONS: dict[str, Activation] = {
    "Softmax": "softmax",
    "LogSoftmax": "log_softmax",
    "Sigmoid": "sigmoid",
}
_KEEP_VALUES = ("QuantizeLinear", "DequantizeLinear", "Reshape", "Squeeze", "Identity")


def _runtime() -> Any:
    """ONNX Runtime, with the telemetry that it has on by default turned off."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def write(serving: Serving, path: Path) -> None:
    import onnx
    import tf2onnx

    model, _ = tf2onnx.convert.from_function(serving.function, serving.input_spec, _OPSET)
    _shorten_names(model.graph)
    names = serving.signature.class_names
    entries = {"class_names": json.dumps(names)} if names else {}
    entries[SIGNATURE_KEY] = serving.signature.to_json()
    onnx.helper.set_model_props(model, entries)
    onnx.save(model, path)
    if serving.int8_images is not None:
        _quantize(path, serving)


def _shorten_names(graph: Any) -> None:
    """TensorFlow's names for inner tensors outweigh a small model."""
    if any(attribute.HasField("g") for node in graph.node for attribute in node.attribute):
        return  # the branches of control flow refer to these names too
    names = {"": "", **{value.name: value.name for value in (*graph.input, *graph.output)}}

    def short(name: str) -> str:
        return names.setdefault(name, f"_{len(names)}")

    for tensor in (*graph.initializer, *graph.value_info):
        tensor.name = short(tensor.name)
    for index, node in enumerate(graph.node):
        node.name = f"n{index}"
        node.input[:], node.output[:] = [*map(short, node.input)], [*map(short, node.output)]


def _quantize(path: Path, serving: Serving) -> None:
    _runtime()
    from onnxruntime import quantization

    feeds = ({INPUT_NAME: batch} for batch in serving.calibration_batches())

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> Any:
            return next(feeds, None)

    quantization.quantize_static(path, path, Reader(), per_channel=True)


def read(path: Path) -> Contents:
    import onnx

    model = onnx.load_model_from_string(path.read_bytes())
    makers = {name: node for node in model.graph.node for name in node.output}

    def shape(value: Any) -> tuple[int | None, ...]:
        return tuple(max(size.dim_value, 0) or None for size in value.type.tensor_type.shape.dim)

    def activation(name: str) -> Activation:
        kind = makers[name].op_type if name in makers else ""
        if kind in _KEEP_VALUES:
            return activation(makers[name].input[0])
        return _ACTIVATIONS.get(kind, "logits")

    entries = {entry.key: entry.value for entry in model.metadata_props}
    return Contents(
        shape({value.name: value for value in model.graph.input}[INPUT_NAME]),
        tuple(Output(v.name, shape(v)[1:], activation(v.name)) for v in model.graph.output),
        tuple(json.loads(entries.get("class_names", "[]"))) or None,
        Signature.from_json(entries[SIGNATURE_KEY]) if SIGNATURE_KEY in entries else None,
    )


def load(path: Path, threads: int = 1) -> Runner:
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    session = runtime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
    names = sorted(output.name for output in session.get_outputs())
    return lambda images: session.run(names, {INPUT_NAME: images.astype("float32", copy=False)})
