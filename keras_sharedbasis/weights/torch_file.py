"""Reading `torch.save` files without PyTorch, and without running anything that they name."""

import dataclasses
import io
import math
import pickle
import pickletools
import struct
import tarfile
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_sharedbasis.utils.errors import UserError

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "BFloat16Storage": "bfloat16",
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}
# What training scripts save beside the weights. None of it is imported or built.
_IGNORED_NAMES = {
    "_codecs": ("encode",),
    "collections": ("Counter",),  # MultiStepLR's milestones
    "numpy": ("dtype", "ndarray"),
    "torch": ("Size", "device", "bfloat16", "float16", "float32", "float64"),
    **dict.fromkeys(("__builtin__", "builtins"), ("set", "frozenset")),
    **dict.fromkeys(("pathlib", "pathlib._local"), ("PosixPath", "WindowsPath")),
    **dict.fromkeys(
        ("numpy.core.multiarray", "numpy._core.multiarray"), ("scalar", "_reconstruct")
    ),
}
# torch.save does not compress, but a repacked file may. Weights never shrink this much.
_MAX_EXPANSION = 20
_MAX_PICKLE_STEPS = 2_000_000
_MAX_TUPLE_ITEMS = 2000
_MAX_RANK = 32
START_BYTES = 262  # enough to tell the formats apart


class ForbiddenObject(UserError):
    """The pickle names something outside the allow-list."""


def array_from_bytes(data: Any, dtype: str) -> np.ndarray:
    """A flat array over `data`. bfloat16, which NumPy lacks, is widened to float32."""
    if dtype == "bfloat16":
        return (np.frombuffer(data, "<u2").astype("<u4") << 16).view("<f4")
    return np.frombuffer(data, dtype)


class _Inert:
    """Ignores the pickle's BUILD step, which could otherwise set attributes."""

    def __setstate__(self, state: Any) -> None:
        pass


class _Dict(_Inert, dict[Any, Any]):
    pass


class _Ignored(_Inert):
    """Stands in for training settings that are saved beside the weights."""


@dataclasses.dataclass(eq=False)
class _Storage(_Inert):
    dtype: str
    values: np.ndarray | None = None


@dataclasses.dataclass(eq=False)
class Tensor(_Inert):
    """A view of a storage, whose bytes follow the pickle."""

    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def array(self) -> np.ndarray:
        values, numbers = self.storage.values, (self.offset, *self.shape, *self.strides)
        if values is None or not all(type(n) is int and 0 <= n < 2**48 for n in numbers):
            raise ValueError("a tensor has no data")
        # np.ndarray refuses a view that reaches outside its buffer; the count stops a tensor
        # that repeats a few values into a huge one.
        if math.prod(self.shape) > values.size:
            raise ValueError("a tensor is larger than its data")
        size = values.itemsize
        strides = [stride * size for stride in self.strides]
        return np.ndarray(self.shape, values.dtype, values, self.offset * size, strides)


class Parameter:
    """A parameter of the tar format, whose state starts with its tensor."""

    tensor: Tensor | None = None

    def __setstate__(self, state: Any) -> None:
        self.tensor = state[0] if isinstance(state[0], Tensor) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, storages: dict[Any, Any]) -> None:
        super().__init__(io.BytesIO(data), encoding="latin1")
        self._storages = storages

    def find_class(self, module: str, name: str) -> Any:
        # New functions for each look-up, so that a pickle cannot alter anything that outlives it.
        if module in ("torch", "torch.cuda") and name in _STORAGE_TYPES:
            return _STORAGE_TYPES[name]
        if (
            module in ("torch", "torch.cuda")
            and name.replace("Tensor", "Storage") in _STORAGE_TYPES
        ):
            return _Ignored()  # the tar format names each tensor's type
        match module, name:
            case "collections", "OrderedDict":
                return lambda items=(): _Dict(items)
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *fields: Tensor(*fields[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor if isinstance(tensor, Tensor) else None
            case "torch.nn.parameter", "Parameter":
                return type("Parameter", (Parameter,), {})
            case "argparse", "Namespace":
                return type("Namespace", (_Ignored,), {})
        if name in _IGNORED_NAMES.get(module, ()):
            return lambda *_: _Ignored()
        raise ForbiddenObject(f"{module}.{name}"[:100])

    def persistent_load(self, reference: Any) -> Any:
        if isinstance(reference, str | int):  # the tar format refers to tensors that came before
            return self._storages[int(reference)]
        kind, dtype, key, *rest = reference
        if kind != "storage" or dtype not in _STORAGE_TYPES.values() or not isinstance(key, str):
            raise ValueError("unknown kind of storage")
        if any(view is not None for view in rest[2:]):
            raise ValueError("storage views, from before PyTorch 0.4, are not supported")
        return self._storages.setdefault(key, _Storage(dtype))


def _check_steps(stream: io.BytesIO) -> None:
    """Dry-run a pickle, tracking only how many items each tuple holds at any depth.

    A few bytes can describe a tuple that takes years to hash, or overflows the stack.
    """
    sizes: list[int] = []
    marks: list[int] = []
    memo: dict[Any, int] = {}
    for count, (opcode, argument, _) in enumerate(pickletools.genops(stream)):
        name, taken = opcode.name, opcode.stack_before
        # The unpickler allocates its memo up to the largest index that it is given.
        if count > _MAX_PICKLE_STEPS or ("PUT" in name and int(argument or 0) > count + 1):
            raise ValueError("its index is damaged or too long")
        if name in ("DUP", "POP", "EXT1", "EXT2", "EXT4"):
            raise ValueError(f"PyTorch writes no {name} step")
        if name == "MARK":
            marks.append(len(sizes))
        elif "PUT" in name or name == "MEMOIZE":
            memo[len(memo) if argument is None else argument] = sizes[-1]
        elif "GET" in name:
            sizes.append(memo[argument])
        else:
            marked = pickletools.markobject in taken
            first = (
                marks.pop() - taken.index(pickletools.markobject)
                if marked
                else len(sizes) - len(taken)
            )
            size = (
                1 + sum(sizes[first:]) if "TUPLE" in name or name in ("FROZENSET", "BUILD") else 1
            )
            if size > _MAX_TUPLE_ITEMS:
                raise ValueError("its index is nested too deeply")
            sizes[first:] = [size] * len(opcode.stack_after)


def _next_pickle(stream: io.BytesIO, storages: dict[Any, Any]) -> Any:
    """Unpickle one object, after checking that doing so takes bounded time and memory."""
    start = stream.tell()
    _check_steps(stream)
    end = stream.tell()
    stream.seek(start)
    return _Unpickler(stream.read(end - start), storages).load()


def _read_legacy(content: bytes) -> Any:
    stream, storages = io.BytesIO(content), dict[str, _Storage]()
    if _next_pickle(stream, storages) != _LEGACY_MAGIC:
        raise ValueError("it was not written by torch.save")
    _version, _system, saved, keys = (_next_pickle(stream, storages) for _ in range(4))
    for key in keys:
        _fill(storages[key], stream, content)
    return saved


def _fill(storage: _Storage, stream: io.BytesIO, content: bytes) -> None:
    """Read a count and that many values from `stream`, which is open on `content`."""
    (count,) = struct.unpack("<Q", stream.read(8))
    item_size = 2 if storage.dtype == "bfloat16" else np.dtype(storage.dtype).itemsize
    start = stream.tell()
    if (end := start + count * item_size) > len(content):
        raise ValueError("it ends early")
    storage.values = array_from_bytes(memoryview(content)[start:end], storage.dtype)
    stream.seek(end)


def _read_tar(content: bytes) -> Any:
    """PyTorch's first format: the storages, the tensors that view them, and what holds those."""
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        starts = {member.name: member.offset_data for member in archive if member.isreg()}
    if not starts.keys() >= {"storages", "tensors", "pickle"}:
        raise ValueError("it is a tar file that torch.save did not write")
    stream, known = io.BytesIO(content), dict[Any, Any]()

    stream.seek(starts["storages"])
    for _ in range(_next_pickle(stream, known)):
        key, _device, dtype = _next_pickle(stream, known)
        if dtype not in _STORAGE_TYPES.values():
            raise ValueError("unknown kind of storage")
        known[int(key)] = _Storage(dtype)
        _fill(known[int(key)], stream, content)
    for key, whole, offset, count in _next_pickle(stream, known):
        storage = known[int(whole)]
        known[int(key)] = _Storage(storage.dtype, storage.values[offset : offset + count])

    stream.seek(starts["tensors"])
    for _ in range(_next_pickle(stream, known)):
        key, storage_key, _type = _next_pickle(stream, known)
        (rank,) = struct.unpack("<I4x", stream.read(8))
        if rank > _MAX_RANK:
            raise ValueError(f"a tensor has {rank} dimensions")
        *sizes, offset = struct.unpack(f"<{2 * rank + 1}q", stream.read(8 * (2 * rank + 1)))
        shape, strides = tuple(sizes[:rank]), tuple(sizes[rank:])
        known[int(key)] = Tensor(known[int(storage_key)], offset, shape, strides)

    stream.seek(starts["pickle"])
    return _next_pickle(stream, known)


def _read_zip(content: bytes) -> Any:
    storages: dict[str, _Storage] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > _MAX_EXPANSION * len(content):
            raise ValueError(f"it unpacks to more than {_MAX_EXPANSION} times its size")
        if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
            raise ValueError("it uses an unknown compression")

        def read(name: str) -> bytes:
            with archive.open(name) as member:
                return member.read(archive.getinfo(name).file_size)

        index = next((name for name in archive.namelist() if name.endswith("/data.pkl")), None)
        if index is None:
            raise ValueError("it is a zip file that torch.save did not write")
        saved = _next_pickle(io.BytesIO(read(index)), storages)
        for key, storage in storages.items():
            data = read(f"{index.removesuffix('.pkl')}/{key}")
            storage.values = array_from_bytes(data, storage.dtype)
    return saved


def reader_for(start: bytes) -> Callable[[bytes], Any] | None:
    """The function that reads a file with these first bytes, if it is PyTorch's."""
    if start[:2] == b"PK":
        return _read_zip
    if start[:1] == b"\x80":
        return _read_legacy
    return _read_tar if start[257:262] == b"ustar" else None
