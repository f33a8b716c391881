"""Writing and running ONNX files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from keras_sharedbasis.deploy.serving import Runner, Serving

_OPSET = 17


def _runtime() -> Any:
    """ONNX Runtime, with the telemetry that it has on by default turned off."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def write(serving: Serving, path: Path) -> None:
    import onnx
    import tf2onnx

    model, _ = tf2onnx.convert.from_function(serving.function(), serving.signature, _OPSET)
    _shorten_names(model.graph)
    if serving.class_names:
        onnx.helper.set_model_props(model, {"class_names": json.dumps(serving.class_names)})
    onnx.save(model, path)
    if serving.int8_images is not None:
        _quantize(path, serving.int8_images)


def _shorten_names(graph: Any) -> None:
    """TensorFlow's names for inner tensors outweigh a small model."""
    if any(attribute.HasField("g") for node in graph.node for attribute in node.attribute):
        return  # the branches of control flow refer to these names too
    names = {"": "", **{value.name: value.name for value in (*graph.input, *graph.output)}}

    def short(name: str) -> str:
        return names.setdefault(name, f"t{len(names)}")

    for tensor in (*graph.initializer, *graph.value_info):
        tensor.name = short(tensor.name)
    for index, node in enumerate(graph.node):
        node.name = f"n{index}"
        node.input[:], node.output[:] = [*map(short, node.input)], [*map(short, node.output)]


def _quantize(path: Path, images: np.ndarray) -> None:
    _runtime()
    from onnxruntime import quantization

    feeds = ({"images": image[None].astype("float32")} for image in images)

    class Reader(quantization.CalibrationDataReader):
        def get_next(self) -> Any:
            return next(feeds, None)

    quantization.quantize_static(path, path, Reader(), per_channel=True)


def load(path: Path) -> Runner:
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(path.read_bytes(), options, ["CPUExecutionProvider"])
    names = sorted(output.name for output in session.get_outputs())
    return lambda images: session.run(names, {"images": images})
