"""`create_model`: a named network, with trained weights if they are asked for."""

import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import keras

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.weight_sources import (
    Weights,
    as_weights,
    is_saved_model,
    resolve_weights,
)
from keras_sharedbasis.layers.classifier import find_classifier
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights import gray
from keras_sharedbasis.weights.from_baseline.detecting import holds_baseline
from keras_sharedbasis.weights.from_baseline.start import check_can_start, start_from_baseline
from keras_sharedbasis.weights.saved import load_saved_model
from keras_sharedbasis.weights.torch_model import Checkpoint

Builder = Callable[..., keras.Model]  # from the number of classes, and other arguments by name


def create_model(
    name: str,
    classes: int | None = None,
    input_shape: tuple[int | None, int | None, int] | None = None,
    include_top: bool = True,
    ortho_weight: float = 10.0,
    *,
    basis_norm: bool = True,
    quick_start: bool = False,
    weights: str | os.PathLike[str] | None = None,
) -> keras.Model:
    """Build one of the paper's networks, from RGB pixels in 0..255 to logits.

    Args:
        name: A name from `list_models()`, or one like it with other ranks.
        classes: The number of classes. By default, that of `weights` or of the paper's data set.
            If it is not that of `weights`, the head is new.
        input_shape: `(height, width, 3)`, or `(height, width, 1)` for gray images. By default the
            paper's, or that of a model on the hub; `None` sides take any size.
        include_top: Whether to end in logits, or in the last feature map.
        ortho_weight: λ, the strength of the orthogonality penalty. 0 turns it off.
        basis_norm: Whether a BN stands between basis and coefficients. For the paper's ablation.
        quick_start: Start with smaller kernels and small residual branches, which learn more in
            a few epochs than the paper's initial weights do.
        weights: Trained weights of this network: a PyTorch, safetensors or Keras file, a run
            folder, `"hf://OWNER/NAME"`, or `"cifar10"` for those that come with the package.
            For gray images, the first kernel of RGB weights is summed over its colours. A shared
            preset also takes those of its unshared baseline. That start is approximate, and the
            model must then be trained; `train` also fits the start on your images.

    Returns:
        A functional model, which is not compiled.

    Raises:
        UserError: If the name or a rank is impossible, or the weights do not fit.

    Example:

    >>> create_model("cifar_resnet20_s8u1", classes=5).output_shape
    (None, 5)
    """
    architecture = parse_name(name)
    build = functools.partial(
        build_network,
        name,
        input_shape=input_shape,
        include_top=include_top,
        ortho_weight=ortho_weight,
        basis_norm=basis_norm,
        quick_start=quick_start,
    )
    if weights is None:
        return build(classes)

    def from_baseline() -> keras.Model:
        check_can_start(name)
        baseline = create_model(
            architecture.baseline, classes, input_shape, include_top, weights=weights
        )
        return _from_baseline(build, baseline)

    if str(weights).endswith(".weights.h5"):
        model = build(classes)
        if _loads_weights(model, as_weights(weights)):
            return model
        if name != architecture.baseline:  # such a file does not say whose weights it holds
            return from_baseline()
        raise UserError(
            f'"{weights}" does not fit "{name}". Name the model and the classes that it was saved '
            "from."
        )
    if holds_baseline(weights, name):
        return from_baseline()
    source = resolve_weights(weights, name)
    if is_saved_model(source):
        return _from_saved_model(build, classes, Path(source))
    checkpoint = Checkpoint(name, source, _side_of(input_shape))
    if input_shape is None:
        build = functools.partial(build, input_shape=checkpoint.input_shape)
    model = build(checkpoint.classes if classes is None else classes)
    checkpoint.fill(model, with_head=_head_fits(model, checkpoint.classes))
    return model


def _side_of(input_shape: tuple[int | None, ...] | None) -> int | None:
    """The height, if there is a valid one. The builder refuses a bad shape."""
    height = input_shape[0] if isinstance(input_shape, tuple | list) and input_shape else None
    return height if isinstance(height, int) else None


def _loads_weights(model: keras.Model, file: Weights) -> bool:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping nested container")  # once for each extra layer
        try:
            model.load_weights(file)
        except ValueError:
            return False
    return True


def _from_baseline(build: Builder, baseline: keras.Model) -> keras.Model:
    old_head = find_classifier(baseline)
    model = build(old_head and old_head.units, input_shape=baseline.input_shape[1:])
    start_from_baseline(model, baseline, with_head=old_head is not None)
    if (head := find_classifier(model)) is not None and old_head is not None:
        head.metadata = old_head.metadata
    notify(
        f"The weights are those of {baseline.name}, so {model.name} is only an approximate start. "
        "Train it before you use it. `train --weights` also fits the start on your images."
    )
    return model


def _from_saved_model(build: Builder, classes: int | None, path: Path) -> keras.Model:
    saved = load_saved_model(path)
    old_head = find_classifier(saved)
    old_classes = None if old_head is None else old_head.units
    model = build(old_classes if classes is None else classes)
    head, keeps_head = find_classifier(model), _head_fits(model, old_classes)
    old_layers = {layer.name: layer for layer in saved.layers}
    updates = []
    for layer in model.layers:
        if not layer.weights or (layer is head and not keeps_head):
            continue
        old_weights = old_layers[layer.name].weights if layer.name in old_layers else []
        pairs = list(zip(layer.weights, old_weights, strict=False))
        is_complete = len(old_weights) == len(layer.weights)
        if not (is_complete and all(gray.fits(old.shape, new) for new, old in pairs)):
            raise UserError(
                f'"{path}" holds "{saved.name}", which does not fit layer "{layer.name}" of '
                f'"{model.name}". Name the model that was saved, or use keras.saving.load_model.'
            )
        updates += [(new, old.numpy()) for new, old in pairs]
    gray.assign_weights(model, updates)
    if head is not None and old_head is not None:
        head.metadata = old_head.metadata
        if not keeps_head:
            head.class_names = None
    return model


def _head_fits(model: keras.Model, trained_classes: int | None) -> bool:
    head = find_classifier(model)
    if head is not None and head.units != trained_classes:
        notify(f"The weights have no head for {head.units} classes, so the head is untrained.")
    return head is not None and head.units == trained_classes
