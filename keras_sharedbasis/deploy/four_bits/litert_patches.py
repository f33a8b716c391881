"""Cutting out a convolution's patches, with the operators that XNNPACK runs."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from keras_sharedbasis.deploy import litert_graph
from keras_sharedbasis.deploy.litert_graph import declared_shape
from keras_sharedbasis.deploy.litert_storage import add_buffer

_INT8_VERSIONS = {"PAD": 2, "SLICE": 2, "CONCATENATION": 2, "RESHAPE": 1}


class Patches:
    """Adds operators to one graph. Tensors are given by their numbers."""

    def __init__(self, model: schema.ModelT, graph: schema.SubGraphT) -> None:
        self._model, self._graph = model, graph
        self._constants: dict[str, int] = {}

    def of(self, convolution: schema.OperatorT, window: tuple[int, int]) -> int:
        """A feature map whose channels are what the convolution reads at each position."""
        self._before, options, x = convolution, convolution.builtinOptions, convolution.inputs[0]
        strides = (options.strideH, options.strideW)
        if window == strides == (1, 1):
            return x
        dilations = (options.dilationHFactor, options.dilationWFactor)
        offsets = [range(0, taps * d, d) for taps, d in zip(window, dilations, strict=True)]
        outputs = self._shape(convolution.outputs[0])[1:3]
        margins = [
            _margins(*of_axis, options.padding == schema.Padding.SAME)
            for of_axis in zip(self._shape(x)[1:3], outputs, strides, offsets, strict=True)
        ]
        if np.any(margins):
            margins = [(0, 0), *margins, (0, 0)]
            shape = np.add(self._shape(x), np.sum(margins, 1)).tolist()
            x = self._add("PAD", [x, self._constant(margins)], shape)
        # A kernel's weights are in the order of rows, columns and channels.
        for axis in (2, 1):
            x = self._taps(x, axis, offsets[axis - 1], strides[axis - 1], outputs[axis - 1])
        return x

    def _taps(self, x: int, axis: int, offsets: range, stride: int, size: int) -> int:
        """Join, as channels, a view of `size` positions along `axis` from each offset."""
        if len(offsets) == stride == 1:
            return x
        shape = self._shape(x)
        if stride > 1:  # no strided slice runs in XNNPACK, so the next axis takes the skipped ones
            folded = list(shape)
            folded[axis : axis + 2] = shape[axis] // stride, stride * shape[axis + 1]
            x = self._add("RESHAPE", [x, self._constant(folded)], folded)
        shape[axis] = size
        views = []
        for offset in offsets:
            start = [0] * 4
            start[axis : axis + 2] = offset // stride, offset % stride * shape[axis + 1]
            views.append(self._add("SLICE", [x, *map(self._constant, (start, shape))], shape))
        if len(views) == 1:
            return views[0]
        return self._add(
            "CONCATENATION",
            views,
            [*shape[:3], len(views) * shape[3]],
            builtinOptionsType=schema.BuiltinOptions.ConcatenationOptions,
            builtinOptions=schema.ConcatenationOptionsT(axis=3),
        )

    def _shape(self, tensor: int) -> list[int]:
        return [int(size) for size in declared_shape(self._graph.tensors[tensor])]

    def _constant(self, values: Sequence[Any]) -> int:
        array = np.array(values, "<i4")
        if (key := str(array.tolist())) not in self._constants:
            buffer = add_buffer(self._model, array.tobytes())
            tensor = schema.TensorT(
                list(array.shape), schema.TensorType.INT32, buffer, hasRank=True
            )
            self._constants[key] = litert_graph.add_tensor(self._graph, tensor)
        return self._constants[key]

    def _add(self, name: str, inputs: list[int], shape: list[int], **options: Any) -> int:
        """An operator whose result is quantised as its input is."""
        result = copy.copy(self._graph.tensors[inputs[0]])
        result.shape, result.buffer = [abs(size) for size in shape], 0
        result.shapeSignature = list(shape) if -1 in shape else None
        builtin = getattr(schema.BuiltinOperator, name)
        opcode = litert_graph.opcode(self._model, builtin, _INT8_VERSIONS[name])
        output = litert_graph.add_tensor(self._graph, result)
        operators = self._graph.operators
        operator = schema.OperatorT(opcode, inputs, [output], **options)
        operators.insert(operators.index(self._before), operator)
        return output


def _margins(
    size: int, outputs: int, stride: int, offsets: range, is_same: bool
) -> tuple[int, int]:
    """The convolution's own padding, and after it enough to make a multiple of the stride."""
    reach = (outputs - 1) * stride + offsets[-1] + 1
    before = max(reach - size, 0) // 2 if is_same else 0
    return before, stride * math.ceil(max(reach, before + size) / stride) - before - size
