"""The RAM that a LiteRT file takes in TFLite Micro: its arena."""

import dataclasses
import math
from pathlib import Path

from ai_edge_litert import schema_py_generated as schema

from keras_sharedbasis.deploy import litert_graph, litert_storage

_ALIGNMENT = 16
_BYTES = {"int8": 1, "uint8": 1, "bool": 1, "int16": 2, "float16": 2, "int64": 8, "float64": 8}
# What the interpreter keeps for as long as it lives, with 64-bit pointers. They err upwards.
_FIXED, _PER_TENSOR, _PER_OPERATOR, _PER_FILTER = 1200, 24, 160, 8


@dataclasses.dataclass(frozen=True)
class Arena:
    feature_maps: int  # with scratch buffers, at their peak
    persistent: int
    largest_unpacked: int  # of the 4-bit kernels, each of which is unpacked while it is used

    @property
    def bytes(self) -> int:
        return self.feature_maps + self.persistent


@dataclasses.dataclass
class _Buffer:
    size: int
    first: int  # the operator that writes it
    last: int  # the last that reads it
    offset: int = 0


def arena_of(path: Path) -> Arena:
    """For a batch of one, as TFLite Micro's own planner lays it out."""
    model = litert_storage.unpack(path.read_bytes())
    graph = model.subgraphs[0]
    operators = [(op, name) for own, op, name in litert_graph.operators(model) if own is graph]
    buffers = {index: _Buffer(_size(graph.tensors[index]), 0, 0) for index in graph.inputs}
    scratch, filters = [], 0
    for place, (operator, name) in enumerate(operators):
        for index in operator.inputs:
            if index in buffers:
                buffers[index].last = place
        for index in operator.outputs:
            buffers[index] = _Buffer(_size(graph.tensors[index]), place, place)
        if name in ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV"):
            weights = graph.tensors[operator.inputs[1]]
            filters += len(litert_graph.scales_of(weights))
            if weights.type == schema.TensorType.INT4:
                scratch.append(_Buffer(math.prod(weights.shape), place, place))
    largest_unpacked = max((buffer.size for buffer in scratch), default=0)
    for place, (operator, name) in enumerate(operators):
        if name in ("TRANSPOSE_CONV", "MEAN", "SUM"):  # they add up in int32
            sums = 4 * math.prod(graph.tensors[operator.outputs[0]].shape)
            scratch.append(_Buffer(sums, place, place))
    for index in graph.outputs:
        if index in buffers:
            buffers[index].last = len(operators)
    persistent = _FIXED + _PER_TENSOR * len(graph.tensors) + _PER_OPERATOR * len(operators)
    peak = _peak([*buffers.values(), *scratch])
    return Arena(int(peak), persistent + _PER_FILTER * filters, int(largest_unpacked))


def _size(tensor: schema.TensorT) -> int:
    return math.prod(tensor.shape or ()) * _BYTES.get(litert_graph.type_name(tensor), 4)


def _peak(buffers: list[_Buffer]) -> int:
    """From the largest down, each takes the first gap among those that are alive with it."""
    placed: list[_Buffer] = []
    for buffer in sorted(buffers, key=lambda buffer: -buffer.size):
        buffer.size = _ALIGNMENT * math.ceil(buffer.size / _ALIGNMENT)
        alive = [
            other for other in placed if other.first <= buffer.last and buffer.first <= other.last
        ]
        for other in sorted(alive, key=lambda other: other.offset):
            if other.offset - buffer.offset >= buffer.size:
                break
            buffer.offset = max(buffer.offset, other.offset + other.size)
        placed.append(buffer)
    return max(buffer.offset + buffer.size for buffer in placed)
