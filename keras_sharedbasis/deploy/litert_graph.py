"""Reading a converted LiteRT graph, and mending it for the runtimes that would get it wrong."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.tools import flatbuffer_utils

from keras_sharedbasis.deploy.litert_storage import add_buffer
from keras_sharedbasis.graph.signature_probes import Activation

_ACTIVATIONS: dict[str, Activation] = {
    "SOFTMAX": "softmax",
    "LOG_SOFTMAX": "log_softmax",
    "LOGISTIC": "sigmoid",
}
_KEEP_VALUES = ("QUANTIZE", "DEQUANTIZE", "RESHAPE", "SQUEEZE", "EXPAND_DIMS")
# Where an operator with weights has its input and its bias. The weights are second.
_INPUT_AND_BIAS = {
    "CONV_2D": (0, 2),
    "DEPTHWISE_CONV_2D": (0, 2),
    "FULLY_CONNECTED": (0, 2),
    "TRANSPOSE_CONV": (2, 3),
}
_ABSENT = -1
_INT8_CONV_VERSION = _BIASED_TRANSPOSE_VERSION = 3


def operators(model: schema.ModelT) -> Iterator[tuple[schema.SubGraphT, schema.OperatorT, str]]:
    """Each operator with its graph and its name. The graph may be edited meanwhile."""
    for graph in model.subgraphs:
        for operator in list(graph.operators or ()):
            yield graph, operator, flatbuffer_utils.opcode_to_name(model, operator.opcodeIndex)


def type_name(tensor: schema.TensorT) -> str:
    return flatbuffer_utils.type_to_name(tensor.type).lower()


def declared_shape(tensor: schema.TensorT) -> list[int]:
    """With -1 for any size."""
    return list(tensor.shapeSignature or tensor.shape or ())


def scales_of(tensor: schema.TensorT) -> np.ndarray:
    """One scale, one for each channel, or none if the tensor is not quantised."""
    is_quantized = tensor.quantization and tensor.quantization.scale is not None
    if not is_quantized or "float" in type_name(tensor):
        return np.empty(0, "float32")
    return np.asarray(tensor.quantization.scale, "float32")


def last_activation(model: schema.ModelT, index: int) -> Activation:
    """What the operator that computes this tensor of the main graph does."""
    for graph, operator, name in reversed(list(operators(model))):
        if graph is model.subgraphs[0] and index in operator.outputs:
            if name not in _KEEP_VALUES:
                return _ACTIVATIONS.get(name, "logits")
            index = operator.inputs[0]
    return "logits"


def float_operators(model: schema.ModelT) -> dict[str, str]:
    """The kinds of operator that compute in floating point, each with a tensor that it gives."""
    found: dict[str, str] = {}
    for graph, operator, name in operators(model):
        types = [type_name(graph.tensors[index]) for index in operator.inputs if index != _ABSENT]
        if name != "QUANTIZE" and any("float" in kind for kind in types):
            found.setdefault(name, graph.tensors[operator.outputs[0]].name.decode())
    return found


def check_integer_only(model: schema.ModelT) -> None:
    for name, place in float_operators(model).items():
        raise ValueError(f'LiteRT has no integer form of {name}, at "{place}"')


def order_outputs(model: schema.ModelT, names: Sequence[str]) -> None:
    """The converter lists the outputs in an order of its own, and apps read them by position."""
    (ends,) = model.signatureDefs
    ends.outputs.sort(key=lambda entry: names.index(entry.name.decode()))
    model.subgraphs[ends.subgraphIndex].outputs = [entry.tensorIndex for entry in ends.outputs]


def dense_as_convolutions(model: schema.ModelT) -> None:
    """Replace each int8 FULLY_CONNECTED that has a scale for each channel by an equal 1×1 CONV_2D.

    TFLite Micro before late 2024 takes the first scale for all, and reports nothing.
    """
    for graph, operator, name in operators(model):
        if name != "FULLY_CONNECTED":
            continue
        given, weights = (graph.tensors[index] for index in operator.inputs[:2])
        result = graph.tensors[operator.outputs[0]]
        # One RESHAPE cannot restore two open sizes, and no microcontroller runs such a file.
        can_reshape = declared_shape(result).count(-1) <= 1
        is_int8 = weights.type == schema.TensorType.INT8 and len(scales_of(given))
        if is_int8 and len(scales_of(weights)) > 1 and can_reshape:
            _as_convolution(model, graph, operator)
    drop_unused_opcodes(model)


def _as_convolution(
    model: schema.ModelT, graph: schema.SubGraphT, operator: schema.OperatorT
) -> None:
    if not has_input(operator, 2):
        _add_zero_bias(model, graph, operator, "FULLY_CONNECTED")
    weights = own_input(graph, operator, 1)
    units, channels = weights.shape
    weights.shape, weights.shapeSignature = [units, 1, 1, channels], None
    source, target = operator.inputs[0], operator.outputs[0]
    operator.inputs[0] = _add_column(graph, source, channels)
    operator.outputs[0] = _add_column(graph, target, units)
    activation = operator.builtinOptions.fusedActivationFunction
    operator.opcodeIndex = opcode(model, schema.BuiltinOperator.CONV_2D, _INT8_CONV_VERSION)
    operator.builtinOptionsType = schema.BuiltinOptions.Conv2DOptions
    operator.builtinOptions = schema.Conv2DOptionsT(schema.Padding.VALID, 1, 1, activation)
    place = graph.operators.index(operator)
    graph.operators[place : place + 1] = [
        _reshape(model, graph, source, operator.inputs[0]),
        operator,
        _reshape(model, graph, operator.outputs[0], target),
    ]


def _add_column(graph: schema.SubGraphT, like: int, channels: int) -> int:
    """A tensor for the same values, as one feature map that is one position wide."""
    column = copy.copy(graph.tensors[like])
    is_open = -1 in declared_shape(column)
    column.shape = [1, math.prod(column.shape) // channels, 1, channels]
    column.shapeSignature = [1, -1, 1, channels] if is_open else None
    column.buffer = 0
    return add_tensor(graph, column)


def _reshape(
    model: schema.ModelT, graph: schema.SubGraphT, source: int, target: int
) -> schema.OperatorT:
    sizes = np.array(declared_shape(graph.tensors[target]), "<i4")
    shape = schema.TensorT(
        [len(sizes)], schema.TensorType.INT32, add_buffer(model, sizes.tobytes()), hasRank=True
    )
    code = opcode(model, schema.BuiltinOperator.RESHAPE, 1)
    return schema.OperatorT(code, [source, add_tensor(graph, shape)], [target])


def separate_biases(model: schema.ModelT) -> None:
    """Give a bias buffer of its own to each quantised layer that has another's weights and bias.

    XNNPACK's weight cache knows a layer by those two buffers, and packs its scales in with them.
    """
    seen = set()
    for graph, operator, name in operators(model):
        if name not in _INPUT_AND_BIAS:
            continue
        weights, slot = graph.tensors[operator.inputs[1]], _INPUT_AND_BIAS[name][1]
        has_bias = has_input(operator, slot)
        key = (weights.buffer, graph.tensors[operator.inputs[slot]].buffer if has_bias else None)
        if key in seen and weights.buffer and len(scales_of(weights)):
            if has_bias:
                bias = own_input(graph, operator, slot)
                bias.buffer = add_buffer(model, bytes(model.buffers[bias.buffer].data))
            else:
                _add_zero_bias(model, graph, operator, name)
        seen.add(key)


def _add_zero_bias(
    model: schema.ModelT, graph: schema.SubGraphT, operator: schema.OperatorT, name: str
) -> None:
    input_slot, bias_slot = _INPUT_AND_BIAS[name]
    given, weights = (graph.tensors[operator.inputs[slot]] for slot in (input_slot, 1))
    units = graph.tensors[operator.outputs[0]].shape[-1]
    buffer = add_buffer(model, np.zeros(units, "int32").tobytes())
    bias = schema.TensorT([units], schema.TensorType.FLOAT32, buffer, hasRank=True)
    if len(scales_of(given)):
        scales = scales_of(given) * scales_of(weights)
        bias.type = schema.TensorType.INT32
        bias.quantization = schema.QuantizationParametersT(
            scale=scales, zeroPoint=np.zeros(len(scales), "int64")
        )
    operator.inputs[bias_slot:] = [add_tensor(graph, bias)]
    if name == "TRANSPOSE_CONV":
        code = model.operatorCodes[operator.opcodeIndex]
        code.version = max(code.version, _BIASED_TRANSPOSE_VERSION)


def has_input(operator: schema.OperatorT, slot: int) -> bool:
    return slot < len(operator.inputs) and operator.inputs[slot] != _ABSENT


def own_input(graph: schema.SubGraphT, operator: schema.OperatorT, slot: int) -> schema.TensorT:
    """A constant input that may be changed: a copy, if another operator reads it too."""
    index = operator.inputs[slot]
    if any(index in other.inputs for other in graph.operators if other is not operator):
        operator.inputs[slot] = add_tensor(graph, copy.copy(graph.tensors[index]))
    return graph.tensors[operator.inputs[slot]]


def add_tensor(graph: schema.SubGraphT, tensor: schema.TensorT) -> int:
    graph.tensors.append(tensor)
    return len(graph.tensors) - 1


def opcode(model: schema.ModelT, builtin: int, version: int) -> int:
    """The place of this operator in the model's list, to which it is added if need be."""
    for index, code in enumerate(model.operatorCodes):
        if code.builtinCode == builtin and code.version >= version:
            return index
    model.operatorCodes.append(schema.OperatorCodeT(builtin, None, version, builtin))
    return len(model.operatorCodes) - 1


def drop_unused_opcodes(model: schema.ModelT) -> None:
    """Tools that generate a microcontroller's op resolver read this list."""
    used = sorted({operator.opcodeIndex for _, operator, _ in operators(model)})
    for _, operator, _ in list(operators(model)):
        operator.opcodeIndex = used.index(operator.opcodeIndex)
    model.operatorCodes = [model.operatorCodes[index] for index in used]
