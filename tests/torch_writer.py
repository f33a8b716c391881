"""Writes files as `torch.save` does, without PyTorch."""

import io
import pickle
import struct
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
