"""Whether a source of weights holds a shared preset's own, or those of its baseline."""

import json
import os
import re
import zipfile
from pathlib import Path

import h5py

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import model_file
from keras_sharedbasis.config.shipped import is_shipped, shipped_start
from keras_sharedbasis.config.weight_sources import as_weights, is_saved_model
from keras_sharedbasis.weights.checkpoint import read_state_dict

# In PyTorch, every shared network has a tensor named like this, and no baseline has.
_SHARED_TENSOR = re.compile("basis|coeff")


def holds_baseline(weights: str | os.PathLike[str], name: str) -> bool:
    """Whether to read `weights` into the baseline of `name`, which checks that they fit it."""
    architecture = parse_name(name)
    baseline = architecture.baseline
    if name == baseline:
        return False
    if is_shipped(weights):
        return shipped_start(name) == baseline
    source = as_weights(weights)
    if isinstance(source, str):
        return True  # we read only timm's networks from the hub
    if is_saved_model(source):
        return _saved_name(model_file(source)) == baseline
    if not architecture.family.torch_keys:
        return False
    return not any(map(_SHARED_TENSOR.search, read_state_dict(source)))


def _saved_name(path: Path) -> str | None:
    """It is read without building the model. What is wrong with a file is for its loader to say."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                config = archive.read("config.json")
        else:
            with h5py.File(path, "r") as file:
                config = file.attrs["model_config"]
        return json.loads(config)["config"]["name"]
    except Exception:  # damaged bytes can make the parsers raise nearly anything
        return None
