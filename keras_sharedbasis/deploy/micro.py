"""Which of an int8 LiteRT file's operations a microcontroller can run."""

import dataclasses
from pathlib import Path

from keras_sharedbasis.deploy import litert_graph, litert_storage

# A test compares this list with the `tflite-micro` package.
_MICRO_NAMES = """
ABS ADD ADD_N ARG_MAX ARG_MIN ASSIGN_VARIABLE AVERAGE_POOL_2D BATCH_MATMUL BATCH_TO_SPACE_ND
BROADCAST_ARGS BROADCAST_TO CALL_ONCE CAST CEIL CONCATENATION CONV_2D COS CUMSUM DEPTHWISE_CONV_2D
DEPTH_TO_SPACE DEQUANTIZE DIV DYNAMIC_UPDATE_SLICE ELU EMBEDDING_LOOKUP EQUAL EXP EXPAND_DIMS FILL
FLOOR FLOOR_DIV FLOOR_MOD FULLY_CONNECTED GATHER GATHER_ND GREATER GREATER_EQUAL HARD_SWISH IF
L2_NORMALIZATION L2_POOL_2D LEAKY_RELU LESS LESS_EQUAL LOG LOGICAL_AND LOGICAL_NOT LOGICAL_OR
LOGISTIC LOG_SOFTMAX MAXIMUM MAX_POOL_2D MEAN MINIMUM MIRROR_PAD MUL NEG NOT_EQUAL PACK PAD PADV2
PRELU QUANTIZE READ_VARIABLE REDUCE_ALL REDUCE_MAX REDUCE_MIN RELU RELU6 RESHAPE RESIZE_BILINEAR
RESIZE_NEAREST_NEIGHBOR REVERSE_V2 ROUND RSQRT SELECT_V2 SHAPE SIN SLICE SOFTMAX SPACE_TO_BATCH_ND
SPACE_TO_DEPTH SPLIT SPLIT_V SQRT SQUARE SQUARED_DIFFERENCE SQUEEZE STRIDED_SLICE SUB SUM SVDF TANH
TRANSPOSE TRANSPOSE_CONV UNIDIRECTIONAL_SEQUENCE_LSTM UNPACK VAR_HANDLE WHILE ZEROS_LIKE
"""
MICRO_OPERATIONS = frozenset(_MICRO_NAMES.split())
_INT4_PRODUCT = "FULLY_CONNECTED in int4"  # it refuses one with a scale for each channel


@dataclasses.dataclass(frozen=True)
class Operations:
    """The kinds of operation in an int8 LiteRT file.

    Attributes:
        used: All of them, which are what TFLite Micro's op resolver must register.
        in_float: Those that compute in floating point, for want of an integer form.
        missing_in_micro: Those that TFLite Micro lacks.
    """

    used: tuple[str, ...]
    in_float: tuple[str, ...]
    missing_in_micro: tuple[str, ...]

    def lines(self) -> list[str]:
        lines = [f"Left in float32: {', '.join(self.in_float)}"] if self.in_float else []
        if self.missing_in_micro:
            line = f"TFLite Micro cannot run it: it lacks {', '.join(self.missing_in_micro)}"
            remedy = ". For a microcontroller, give --io int8"
            return [*lines, line + remedy * (_INT4_PRODUCT in self.missing_in_micro)]
        return [*lines, f"TFLite Micro has all its operations: {', '.join(self.used)}"]


def operations_of(path: Path) -> Operations:
    model = litert_storage.unpack(path.read_bytes())
    used = {name for _, _, name in litert_graph.operators(model)}
    missing = used - MICRO_OPERATIONS
    for graph, operator, name in litert_graph.operators(model):
        if name == "FULLY_CONNECTED":
            weights = graph.tensors[operator.inputs[1]]
            if litert_graph.type_name(weights) == "int4":
                missing.add(_INT4_PRODUCT)
    groups = (used, litert_graph.float_operators(model), missing)
    return Operations(*(tuple(sorted(names)) for names in groups))
