"""Putting PyTorch's tensors into our layers."""

import re
from collections.abc import Iterator

import keras
import numpy as np

from keras_sharedbasis.config.families import TorchKeys
from keras_sharedbasis.config.model_names import Architecture, parse_name
from keras_sharedbasis.layers.classifier import Classifier
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.utils.errors import UserError, some_of
from keras_sharedbasis.weights import gray
from keras_sharedbasis.weights.checkpoint import Source, read_state_dict

_SUFFIXES = {
    "beta": "bias",
    "bias": "bias",
    "moving_mean": "running_mean",
    "moving_variance": "running_var",
}
# Step counters, and the further names under which each block lists its stage's basis.
_REDUNDANT = re.compile(r"num_batches_tracked$|\.shared_basis[\d_]*\.weight$")
_LAYER_NAME = re.compile(r"(?:stage(\d+)_)?(?:block(\d+)_)?(.*)")


def load_torch_weights(model: keras.Model, source: Source, *, skip_head: bool = False) -> None:
    """Load a PyTorch checkpoint into a model from `create_model`, in place.

    It takes the authors' checkpoints, and for baseline ResNets torchvision's and timm's. It needs
    no PyTorch and runs no code from the file. On an error the model is left unchanged.

    Args:
        model: The model to fill.
        source: The path of a `torch.save` or safetensors file, `"hf://OWNER/NAME"`, or a mapping
            of arrays.
        skip_head: Leave the classifier as it is, to train it for other classes.

    Returns:
        None. The model is changed in place.

    Raises:
        UserError: If the file is missing or damaged, names code, or does not fit the model.

    Example:

    >>> model = create_model("cifar_resnet20")
    >>> try:
    ...     load_torch_weights(model, {"conv1.weight": keras.ops.zeros((16, 3, 3, 3))})
    ... except UserError as error:
    ...     print(str(error).partition(",")[0])
    The checkpoint does not fit "cifar_resnet20". Missing: bn1.weight
    """
    architecture = _architecture_of(model)
    keys = torch_keys_of(architecture)
    state = read_state_dict(source)
    unused = {key for key in state if not _REDUNDANT.search(key)}
    layers = [layer for layer in model.layers if not (skip_head and isinstance(layer, Classifier))]
    if not any(isinstance(layer, Classifier) for layer in layers):
        unused -= {f"{keys['classifier']}.weight", f"{keys['classifier']}.bias"}

    updates, missing, misshapen, not_finite = [], [], [], []
    for layer in layers:
        for variable, alternatives in _torch_names(layer, keys):
            names = next((n for n in alternatives if state.keys() >= set(n)), None)
            if names is None:
                missing += alternatives[0]
                continue
            unused -= set(names)
            axes = _keras_axes(layer, variable)
            shape = [variable.shape[axes.index(axis)] for axis in range(len(axes))]
            shape[0] //= len(names)
            wrong = [name for name in names if list(state[name].shape) != shape]
            if wrong and not _is_rgb_kernel(state[names[0]], axes, variable):
                misshapen += [f"{n} is {state[n].shape}, not {tuple(shape)}" for n in wrong]
                continue
            value = np.concatenate([state[name] for name in names]).transpose(axes)
            if value.dtype.kind not in "fiu" or not np.isfinite(value).all():
                not_finite += names
            updates.append((variable, value))

    problems = {
        "Missing": missing,
        "Unexpected": sorted(unused),
        "Wrong shape": misshapen,
        "Not finite": not_finite,
    }
    if any(problems.values()):
        found = " ".join(
            f"{kind}: {some_of(names, 3)}." for kind, names in problems.items() if names
        )
        raise UserError(
            f'The checkpoint does not fit "{model.name}". {found} '
            "Name the model, ranks and classes that it was trained with."
        )
    gray.assign_weights(model, updates)


def _is_rgb_kernel(value: np.ndarray, axes: tuple[int, ...], variable: keras.Variable) -> bool:
    """Whether a tensor of another shape than the variable's is its kernel for RGB images."""
    if value.ndim != len(axes):
        return False
    shape = value.transpose(axes).shape
    return shape != tuple(variable.shape) and gray.fits(shape, variable)


def torch_keys_of(architecture: Architecture) -> TorchKeys:
    torch_keys = architecture.family.torch_keys
    if torch_keys is None:
        raise UserError(
            f'"{architecture.name}" is of a registered family, whose PyTorch names are unknown. '
            "Give weights that Keras saved."
        )
    return torch_keys(architecture)


def _architecture_of(model: keras.Model) -> Architecture:
    try:
        return parse_name(model.name)
    except UserError:
        raise UserError(
            f'Model "{model.name}" was not made by create_model(), so its PyTorch names are '
            "unknown. Load the weights into the backbone before you build on it."
        ) from None


def _torch_names(
    layer: keras.Layer, keys: TorchKeys
) -> Iterator[tuple[keras.Variable, list[list[str]]]]:
    """Each variable of a layer, with the lists of tensors that could fill it."""
    match = _LAYER_NAME.fullmatch(layer.name)
    assert match
    stage, block, part = int(match[1] or 0), int(match[2] or 0), match[3]
    for variable in layer.weights:
        key = layer.name if layer.name in keys else part
        if isinstance(layer, CoefficientConv):
            key += f"/{variable.name}" if variable.ndim > 1 else "/norm"
        template = keys[key].format(stage=stage, stage0=stage - 1, block=block, block0=block - 1)
        suffix = _SUFFIXES.get(variable.name, "weight")
        alternatives = [choice.split("+") for choice in template.split("|")]
        yield variable, [[f"{name}.{suffix}" for name in names] for names in alternatives]


def _keras_axes(layer: keras.Layer, variable: keras.Variable) -> tuple[int, ...]:
    """The transposition from PyTorch's layout to Keras's."""
    if variable.ndim != 4:
        return tuple(reversed(range(variable.ndim)))
    return (2, 3, 0, 1) if isinstance(layer, keras.layers.DepthwiseConv2D) else (2, 3, 1, 0)
