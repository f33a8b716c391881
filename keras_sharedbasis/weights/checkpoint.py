"""From a checkpoint in any supported format to a plain state dict."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import safetensors

from keras_sharedbasis.config.weight_sources import as_weights
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.weights import hub, torch_file

StateDict = dict[str, np.ndarray]
Source = str | os.PathLike[str] | Mapping[str, Any]

MAX_FILE_BYTES = 4 * 2**30
_WRAPPERS = ("net_state_dict", "state_dict", "model_state_dict", "model", "net")
# DataParallel, DDP and torch.compile each add a name, in any order; a part may be compiled alone.
_WRAPPER_NAMES = re.compile(r"^(module\.|_orig_mod\.)+|(?<=\.)_orig_mod\.")
_SAFETENSORS_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "bfloat16", "I64": "<i8"}


def read_state_dict(source: Source) -> StateDict:
    """The tensors of a checkpoint, unwrapped, with no `module.` prefix."""
    if isinstance(source, Mapping):
        return _unwrap(source)
    weights = as_weights(source)
    path = hub.download_weights(weights) if isinstance(weights, str) else weights
    if not path.is_file():
        raise UserError(f'No checkpoint file at "{path}". Check the path.')
    if path.stat().st_size > MAX_FILE_BYTES:
        raise UserError(f'"{path}" is over the limit of 4 GiB. Save the state dict alone.')
    with path.open("rb") as file:
        start = file.read(torch_file.START_BYTES)
    reader = _read_safetensors if start[8:9] == b"{" else torch_file.reader_for(start)
    if reader is None:
        raise UserError(
            f'"{path}" is not a checkpoint. Expected a file from torch.save, or safetensors.'
        )
    try:
        return _unwrap(reader(path.read_bytes()))
    except torch_file.ForbiddenObject as error:
        raise UserError(
            f'"{path}" names {str(error)!r}, which is not allowed because it could run code. '
            "Save only the weights: torch.save(model.state_dict(), path)."
        ) from None
    except Exception as error:  # damaged bytes can make the parsers raise nearly anything
        raise UserError(
            f'"{path}" is damaged or is not a checkpoint ({first_line(error)}). '
            "Download or save it again."
        ) from None


def _read_safetensors(content: bytes) -> StateDict:
    return {
        name: torch_file.array_from_bytes(
            tensor["data"], _SAFETENSORS_TYPES[tensor["dtype"]]
        ).reshape(tensor["shape"])
        for name, tensor in safetensors.deserialize(content)
    }


def _unwrap(saved: Any) -> StateDict:
    if isinstance(saved, Mapping):
        saved = next((saved[k] for k in _WRAPPERS if isinstance(saved.get(k), Mapping)), saved)
    state = {}
    for key, value in saved.items() if isinstance(saved, Mapping) else ():
        if isinstance(value, torch_file.Parameter):
            value = value.tensor
        is_tensor = isinstance(value, torch_file.Tensor) or hasattr(value, "__array__")
        if isinstance(key, str) and is_tensor:
            state[_WRAPPER_NAMES.sub("", key)] = _as_array(value)
    if not state:
        raise UserError(f"Found no tensors, at the top or under any of {', '.join(_WRAPPERS)}.")
    return state


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, torch_file.Tensor):
        return value.array()
    # A live PyTorch tensor may be on a GPU, or need gradients.
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
