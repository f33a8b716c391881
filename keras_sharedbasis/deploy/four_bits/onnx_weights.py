"""Storing the rounded kernels of an int8 ONNX graph as int4."""

import collections

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper, version_converter

from keras_sharedbasis.deploy.four_bits import grid

_OPSET, _IR_VERSION = 21, 10  # the first with int4


def in_four_bits(model: onnx.ModelProto) -> onnx.ModelProto:
    """Each is cast to int8 as the file is loaded. Dequantised directly, it would run in float."""
    model = version_converter.convert_version(model, _OPSET)
    model.ir_version = max(model.ir_version, _IR_VERSION)
    graph = model.graph
    del graph.value_info[:]  # the converter's own notes, which outweigh a small model
    constants = {tensor.name: tensor for tensor in graph.initializer}
    makers = {node.output[0]: node for node in graph.node}
    users = collections.defaultdict(list)
    for node in graph.node:
        if node.op_type in ("Conv", "Gemm", "MatMul"):
            users[node.input[1]].append(node)
    for name, layers in users.items():
        biases = [layer.input[2] for layer in layers if len(layer.input) > 2]
        if all(_reads_constants(makers.get(tensor), constants) for tensor in (name, *biases)):
            _pack(graph, constants, makers[name], [makers[bias] for bias in biases])
    return model


def _reads_constants(node: onnx.NodeProto | None, constants: dict[str, TensorProto]) -> bool:
    if node is None or node.op_type != "DequantizeLinear":
        return False
    return all(name in constants for name in node.input)


def _pack(
    graph: onnx.GraphProto,
    constants: dict[str, TensorProto],
    weights: onnx.NodeProto,
    biases: list[onnx.NodeProto],
) -> None:
    """`weights` and `biases` are the nodes that dequantise a kernel, and each bias beside it."""

    def read(name: str) -> np.ndarray:
        return numpy_helper.to_array(constants[name])

    def write(name: str, values: np.ndarray) -> None:
        constants[name].CopyFrom(numpy_helper.from_array(values, name))

    name, scales = weights.input[:2]
    axis = next((attribute.i for attribute in weights.attribute if attribute.name == "axis"), 1)
    if constants[name].data_type != TensorProto.INT8 or read(scales).size < 2:
        return
    filters = np.moveaxis(read(name), axis, 0)
    if (found := grid.as_four_bits(filters.reshape(len(filters), -1))) is None:
        return
    integers, steps = np.moveaxis(found[0].reshape(filters.shape), 0, axis), found[1]
    constants[name].CopyFrom(
        TensorProto(
            name=name,
            data_type=TensorProto.INT4,
            dims=integers.shape,
            raw_data=grid.packed(integers),
        )
    )
    weights.input[0] = f"{name}8"
    graph.node.insert(0, helper.make_node("Cast", [name], weights.input[:1], to=TensorProto.INT8))
    write(scales, read(scales) * steps)
    for bias, bias_scales in {tuple(node.input[:2]) for node in biases}:
        write(bias, grid.rescaled_bias(read(bias), steps))
        write(bias_scales, read(bias_scales) * steps)
