"""Writes files as `torch.save` does, without PyTorch."""

import io
import pickle
import struct
import tarfile
import zipfile

import numpy as np


def _fragment(value):
    return pickle.dumps(value, 2)[2:-1]


def _tensor(key, array, legacy):
    kind = {"float32": "Float", "float16": "Half", "int64": "Long"}[array.dtype.name]
    storage = [_fragment("storage"), f"ctorch\n{kind}Storage\n".encode()]
    storage += map(_fragment, [key, "cpu", array.size, *[None] * legacy])
    strides = tuple(stride // array.itemsize for stride in array.strides)
    fields = b"".join(map(_fragment, [0, array.shape, strides, False]))
    return (
        b"ctorch._utils\n_rebuild_tensor_v2\n((" + b"".join(storage) + b"tQ" + fields
    ) + b"ccollections\nOrderedDict\n)RtR"


def _pickle(value, storages, legacy):
    if isinstance(value, np.ndarray):
        key = str(len(storages))
        storages[key] = value
        return _tensor(key, value, legacy)
    if type(value) is dict:
        items = (_fragment(k) + _pickle(v, storages, legacy) for k, v in value.items())
        return b"ccollections\nOrderedDict\n)R(" + b"".join(items) + b"u"
    return _fragment(value)


def torch_bytes(saved, legacy):
    storages = {}
    index = b"\x80\x02" + _pickle(saved, storages, legacy) + b"."
    if legacy:
        header = b"".join(pickle.dumps(item, 2) for item in (0x1950A86A20F9469CFC6C, 1001, {}))
        data = (struct.pack("<Q", a.size) + a.tobytes("A") for a in storages.values())
        return header + index + pickle.dumps(list(storages), 2) + b"".join(data)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("archive/data.pkl", index)
        for key, array in storages.items():
            archive.writestr(f"archive/data/{key}", array.tobytes("A"))
    return stream.getvalue()


def tar_bytes(state, extra=b""):
    """PyTorch's first format, with each tensor as a parameter. `extra` is one more entry."""
    storages, tensors = pickle.dumps(len(state), 2), pickle.dumps(len(state), 2)
    items = b""
    for number, (name, array) in enumerate(state.items()):
        storage, tensor = 2 * number, 2 * number + 1
        storages += b"\x80\x02(" + _fragment(storage) + _fragment("cpu")
        storages += b"ctorch\nFloatStorage\nt." + struct.pack("<q", array.size) + array.tobytes("A")
        strides = [stride // array.itemsize for stride in array.strides]
        tensors += (
            b"\x80\x02(" + _fragment(tensor) + _fragment(storage) + b"ctorch\nFloatTensor\nt."
        )
        tensors += struct.pack(f"<{2 * array.ndim + 2}q", array.ndim, *array.shape, *strides, 0)
        items += _fragment(name) + b"ctorch.nn.parameter\nParameter\n)\x81("
        items += _fragment(str(tensor)) + b"QNN\x88\x89tb"
    members = {
        "sys_info": pickle.dumps({"protocol_version": 1000}, 2),
        "pickle": b"\x80\x02ccollections\nOrderedDict\n)R(" + items + extra + b"u.",
        "tensors": tensors,
        "storages": storages + pickle.dumps([], 2),
    }
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:", format=tarfile.PAX_FORMAT) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()
