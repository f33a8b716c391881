"""What `--weights` may name: a saved model, ours or the user's, a checkpoint, or a hub model."""

import os
import re
from pathlib import Path

from keras_sharedbasis.config.shipped import is_shipped, shipped_file
from keras_sharedbasis.utils.errors import UserError

HUB_PREFIX = "hf://"
Weights = Path | str  # a string is a name on the hub

# `Path` makes one slash of the two.
_HUB_NAME = re.compile(r"hf://?(\w[\w.-]*/\w[\w.-]*)/?", re.ASCII)


def as_weights(given: str | os.PathLike[str]) -> Weights:
    """A path, or `"hf://OWNER/NAME"`. A path that exists wins."""
    text, path = os.fspath(given), Path(given).expanduser()
    if not text.startswith("hf:") or path.exists():
        return path
    if match := _HUB_NAME.fullmatch(text):
        return HUB_PREFIX + match[1]
    raise UserError(
        f'"{text}" is not a name on the hub. Write it as in hf://timm/resnet50.a1_in1k.'
    )


def resolve_weights(given: str | os.PathLike[str], model: str | None) -> Weights:
    """What to read: `as_weights`, or for `"cifar10"` the file of `model` in the package."""
    return shipped_file(model) if is_shipped(given) else as_weights(given)


def check_weights_exist(given: str | os.PathLike[str] | None) -> None:
    """Refuse a missing file or folder. Commands ask before they start TensorFlow."""
    if given is None or is_shipped(given):
        return
    weights = as_weights(given)
    if isinstance(weights, Path) and not weights.exists():
        raise UserError(
            f'--weights "{weights}" does not exist. Give a checkpoint file, a .keras file, a run '
            "folder or hf://OWNER/NAME."
        )


def is_saved_model(weights: Weights) -> bool:
    """Whether this names a whole Keras model, as opposed to PyTorch's bare weights."""
    if isinstance(weights, str):
        return False
    is_model_file = weights.suffix.lower() in (".keras", ".h5", ".hdf5")
    return is_model_file or weights.is_dir() or is_shipped(weights)
