"""Storing the rounded kernels of an int8 LiteRT graph as int4."""

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_sharedbasis.deploy import litert_graph
from keras_sharedbasis.deploy.four_bits import grid
from keras_sharedbasis.deploy.four_bits.litert_patches import Patches
from keras_sharedbasis.deploy.litert_graph import declared_shape, scales_of
from keras_sharedbasis.deploy.litert_storage import add_buffer, content_of

# The first version of each operator that takes int4 weights.
_VERSIONS = {"CONV_2D": 7, "FULLY_CONNECTED": 10}


def store_in_four_bits(model: schema.ModelT, as_matrix_products: bool) -> None:
    """XNNPACK has int4 only in FULLY_CONNECTED, so a convolution is fast only as one."""
    patches: dict[int, Patches] = {}
    for graph, operator, name in litert_graph.operators(model):
        if name not in _VERSIONS or not _pack_weights(model, graph, operator):
            continue
        if name == "CONV_2D" and as_matrix_products and _has_known_sizes(graph, operator):
            _as_matrix_product(
                graph, operator, patches.setdefault(id(graph), Patches(model, graph))
            )
            name = "FULLY_CONNECTED"
        builtin = getattr(schema.BuiltinOperator, name)
        operator.opcodeIndex = litert_graph.opcode(model, builtin, _VERSIONS[name])
    litert_graph.drop_unused_opcodes(model)


def _pack_weights(
    model: schema.ModelT, graph: schema.SubGraphT, operator: schema.OperatorT
) -> bool:
    """Returns whether they had been rounded."""
    given, weights = (graph.tensors[index] for index in operator.inputs[:2])
    content, filters = content_of(model.buffers[weights.buffer]), weights.shape[0]
    is_int8 = given.type == weights.type == schema.TensorType.INT8
    if not (is_int8 and content and len(scales_of(weights)) == filters > 1):
        return False
    found = grid.as_four_bits(np.frombuffer(content, "int8").reshape(filters, -1))
    if found is None:
        return False
    integers, steps = found
    weights = litert_graph.own_input(graph, operator, 1)
    weights.type, weights.buffer = schema.TensorType.INT4, add_buffer(model, grid.packed(integers))
    weights.quantization = _scaled(scales_of(weights) * steps)
    if litert_graph.has_input(operator, 2):
        bias = litert_graph.own_input(graph, operator, 2)
        values = np.frombuffer(content_of(model.buffers[bias.buffer]), "<i4")
        bias.buffer = add_buffer(model, grid.rescaled_bias(values, steps).tobytes())
        bias.quantization = _scaled(scales_of(bias) * steps)
    return True


def _scaled(scales: np.ndarray) -> schema.QuantizationParametersT:
    return schema.QuantizationParametersT(scale=scales, zeroPoint=np.zeros(len(scales), "int64"))


def _has_known_sizes(graph: schema.SubGraphT, operator: schema.OperatorT) -> bool:
    """Whether its patches can be cut out. A pointwise convolution needs none."""
    given, weights = (declared_shape(graph.tensors[index]) for index in operator.inputs[:2])
    options = operator.builtinOptions
    is_pointwise = (*weights[1:3], options.strideH, options.strideW) == (1, 1, 1, 1)
    return given[3] == weights[3] and (is_pointwise or -1 not in given[1:])


def _as_matrix_product(
    graph: schema.SubGraphT, operator: schema.OperatorT, patches: Patches
) -> None:
    weights = graph.tensors[operator.inputs[1]]
    filters, height, width, channels = weights.shape
    operator.inputs[0] = patches.of(operator, (height, width))
    weights.shape, weights.shapeSignature = [filters, height * width * channels], None
    operator.builtinOptionsType = schema.BuiltinOptions.FullyConnectedOptions
    operator.builtinOptions = schema.FullyConnectedOptionsT(
        operator.builtinOptions.fusedActivationFunction, keepNumDims=True
    )
