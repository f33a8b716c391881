"""Between a LiteRT file's bytes and the objects of its schema, storing nothing twice."""

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.tools import flatbuffer_utils

_BUFFER_ALIGNMENT = 16


def unpack(content: bytes) -> schema.ModelT:
    return flatbuffer_utils.read_model_from_bytearray(bytearray(content))


def pack(model: schema.ModelT) -> bytes:
    """The file, with a short name or none for inner tensors, whose own outweigh a small model."""
    for graph in model.subgraphs:
        for index, tensor in enumerate(graph.tensors):
            if index not in graph.inputs and index not in graph.outputs:
                is_constant = tensor.buffer != 0
                tensor.name = None if is_constant else f"t{index}".encode()
            # Only arrays are written through `CreateNumpyVector`.
            for field in ("shape", "shapeSignature"):
                if (sizes := getattr(tensor, field)) is not None:
                    setattr(tensor, field, np.array(sizes, "int32"))
            if tensor.quantization is not None:
                tensor.quantization = _Quantization(**vars(tensor.quantization))
    builder = _Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


class _Quantization(schema.QuantizationParametersT):
    """Equal ones are written once. A feature map and all its slices have the same."""

    def Pack(self, builder: "_Builder") -> int:
        key = tuple(
            v.tobytes() if isinstance(v, np.ndarray) else repr(v) for v in vars(self).values()
        )
        if key not in builder.written:
            builder.written[key] = super().Pack(builder)
        return builder.written[key]


class _Builder(flatbuffers.Builder):
    """Aligns the buffers, and writes equal shapes, scales and zero points once.

    Any number of tables may point to one vector. Each int8 channel has two zero points of 64 bits,
    all of them 0, and each layer that uses a basis repeats its scales.
    """

    def __init__(self) -> None:
        super().__init__()
        self.written: dict[tuple[str | bytes, ...], int] = {}

    def CreateNumpyVector(self, x: np.ndarray) -> int:
        if x.dtype == np.uint8:  # the schema asks for aligned data, and its Python code forgets
            self.Prep(_BUFFER_ALIGNMENT, len(x))
            return super().CreateNumpyVector(x)
        key = (x.dtype.str, x.tobytes())
        if key not in self.written:
            self.written[key] = super().CreateNumpyVector(x)
        return self.written[key]


def store_constants_once(model: schema.ModelT) -> None:
    """Have equal constants use one buffer."""
    old_buffers, model.buffers = model.buffers, [schema.BufferT()]
    numbers = {b"": 0}
    tensors = [tensor for graph in model.subgraphs for tensor in graph.tensors]
    for user in (*tensors, *(model.metadata or ())):
        content = content_of(old_buffers[user.buffer])
        if content not in numbers:
            numbers[content] = add_buffer(model, content)
        user.buffer = numbers[content]


def add_buffer(model: schema.ModelT, content: bytes) -> int:
    model.buffers.append(schema.BufferT(np.frombuffer(content, "uint8")))
    return len(model.buffers) - 1


def attach(model: schema.ModelT, name: str, content: bytes) -> None:
    """Add an entry to the model's metadata."""
    entry = schema.MetadataT(name.encode(), add_buffer(model, content))
    model.metadata = [*(model.metadata or ()), entry]


def attachment(model: schema.ModelT, name: str) -> bytes | None:
    for entry in model.metadata or ():
        if entry.name == name.encode():
            return content_of(model.buffers[entry.buffer])
    return None


def content_of(buffer: schema.BufferT) -> bytes:
    return b"" if buffer.data is None else bytes(buffer.data)
