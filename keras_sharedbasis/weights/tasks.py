"""One basis, many tasks: freezing what the tasks share, and keeping only what each one owns."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import keras
import numpy as np
import safetensors
import safetensors.numpy

from keras_sharedbasis.adapters.base import KernelAdapter
from keras_sharedbasis.adapters.private_api import own_weights
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.files import atomic_path, check_output_file

_DIGEST_KEY = "frozen_weights_sha256"


def freeze_bases(model: keras.Layer, *, convolutions: bool = False) -> None:
    """Freeze every basis of a model, at any depth. Compile the model afterwards.

    The coefficients, unique filters, normalisations and `Dense` layers stay as they were.

    Args:
        model: A model with at least one `SharedBasis`. It is changed in place.
        convolutions: Freeze its ordinary convolutions too, such as a stem's.

    Raises:
        UserError: If the model has no basis.

    Example:

    >>> model = create_model("cifar_resnet20_s8u1")
    >>> freeze_bases(model)
    >>> model.get_layer("stage1_basis").trainable
    False
    """
    inside = all_layers(model)
    if not any(isinstance(layer, SharedBasis) for layer in inside):
        raise UserError(f'Model "{model.name}" has no shared basis. Give a shared model.')
    for layer in inside:
        has_own_kernel = isinstance(adapter_for(layer), KernelAdapter)
        is_convolution = has_own_kernel and hasattr(layer, "kernel_size")  # which Dense has not
        if isinstance(layer, SharedBasis) or (convolutions and is_convolution):
            layer.trainable = False


def save_task_weights(model: keras.Layer, path: str | os.PathLike[str]) -> int:
    """Save only the weights of a model's unfrozen layers, with their BN statistics.

    The file also holds a hash of the frozen weights, so that it loads only beside those.

    Args:
        model: A built model, some of whose layers are frozen.
        path: The `.safetensors` file to write.

    Returns:
        The size of the file in bytes: what this task costs beyond the frozen weights.

    Raises:
        UserError: If no weight is frozen or all are, or the file cannot be written.

    Example:

    >>> model = create_model("cifar_resnet20_s8u1")
    >>> freeze_bases(model, convolutions=True)
    >>> save_task_weights(model, "task.safetensors") < 4 * model.count_params() / 3
    True
    """
    path = Path(path).expanduser()
    check_output_file(path, ".safetensors")
    unfrozen = {id(v) for layer in all_layers(model) if layer.trainable for v in own_weights(layer)}
    weights = _numbered_weights(model)
    own = {key: _as_array(v) for key, v in weights.items() if id(v) in unfrozen}
    if not 0 < len(own) < len(weights):
        raise UserError(
            f'Model "{model.name}" has {"no frozen" if own else "no unfrozen"} weights. '
            "Call freeze_bases(model) before training a task, or save the whole model."
        )
    digest = _digest(v for key, v in weights.items() if key not in own)
    with atomic_path(path) as draft:
        draft.write_bytes(safetensors.numpy.save(own, {_DIGEST_KEY: digest}))
    return path.stat().st_size


def load_task_weights(model: keras.Layer, path: str | os.PathLike[str]) -> None:
    """Switch a model to the task that `save_task_weights` saved.

    Args:
        model: The task's architecture, holding the weights that were frozen for it. It is changed
            in place, and only if everything matches.
        path: The task's file.

    Raises:
        UserError: If the file is unreadable, or is for another architecture or other frozen
            weights.

    Example:

    >>> model = create_model("cifar_resnet20_s8u1")
    >>> freeze_bases(model)
    >>> _ = save_task_weights(model, "task.safetensors")
    >>> load_task_weights(model, "task.safetensors")
    """
    own, digest = _read(Path(path).expanduser())
    weights = _numbered_weights(model)
    for key, array in own.items():
        if key not in weights or tuple(weights[key].shape) != array.shape:
            found = f"{weights[key].path} of {weights[key].shape}" if key in weights else "none"
            raise UserError(
                f'"{path}" has a weight {key!r} of shape {array.shape}, where "{model.name}" has '
                f"{found}. Build the model as it was for this task, with its number of classes."
            )
    if _digest(v for key, v in weights.items() if key not in own) != digest:
        raise UserError(
            f'"{path}" was trained beside other frozen weights than those of "{model.name}". '
            "Load the weights that the task started from first."
        )
    for key, array in own.items():
        weights[key].assign(array)


def _numbered_weights(model: keras.Layer) -> dict[str, keras.Variable]:
    """By position, since Keras names unnamed layers differently in each model that it builds."""
    return {f"{number}/{weight.name}": weight for number, weight in enumerate(model.weights)}


def _as_array(variable: keras.Variable) -> np.ndarray:
    array = keras.ops.convert_to_numpy(variable)
    # NumPy has no bfloat16 of its own, and float32 holds it exactly.
    return np.asarray(array, "float32" if variable.dtype == "bfloat16" else None, order="C")


def _digest(variables: Iterable[keras.Variable]) -> str:
    digest = hashlib.sha256()
    for variable in variables:
        digest.update(_as_array(variable).tobytes())
    return digest.hexdigest()


def _read(path: Path) -> tuple[dict[str, np.ndarray], str]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            names, digest = file.keys(), (file.metadata() or {}).get(_DIGEST_KEY)
            if digest is not None:
                return {name: file.get_tensor(name) for name in names}, digest
        reason = "it records no frozen weights"
    except (OSError, TypeError, safetensors.SafetensorError) as error:
        reason = first_line(error)
    raise UserError(
        f'Cannot read "{path}" as a task ({reason}). Give a file from save_task_weights.'
    )
