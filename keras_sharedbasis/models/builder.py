"""From a name to a `keras.Model`."""

import re

import keras
from keras import layers, ops

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.protocols import IMAGENET_CROP
from keras_sharedbasis.config.settings import MIN_IMAGE_SIZE
from keras_sharedbasis.layers.basis import SharedBasis, check_ortho_weight
from keras_sharedbasis.layers.classifier import Classifier
from keras_sharedbasis.layers.penalty import pool_penalty
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.models.blocks import BuildConfig
from keras_sharedbasis.models.registry import NETWORKS
from keras_sharedbasis.utils.errors import UserError, check_integer

_QUICK_RESIDUAL_SCALE = 0.3
_QUICK_KERNEL_SCALE = 0.4
_QUICK_FEATURES = 64


def build_network(
    name: str,
    classes: int | None = None,
    input_shape: tuple[int | None, int | None, int] | None = None,
    include_top: bool = True,
    ortho_weight: float = 10.0,
    *,
    basis_norm: bool = True,
    quick_start: bool = False,
) -> keras.Model:
    """A new, untrained network. `create_model` describes the arguments."""
    architecture = parse_name(name)
    protocol, network = architecture.family.protocol, NETWORKS[architecture.family.kind]
    classes = protocol.classes if classes is None else classes
    check_integer("classes", classes, 1)
    check_ortho_weight(ortho_weight)
    if input_shape is None:
        input_shape = (protocol.image_size, protocol.image_size, 3)
    _check_input_shape(input_shape)

    images = keras.Input(input_shape, name="images")
    x = layers.Rescaling(
        [1 / (255 * deviation) for deviation in protocol.deviation],
        [-m / d for m, d in zip(protocol.mean, protocol.deviation, strict=True)],
        dtype="float32",
        name="normalize",
    )(images)
    faint = 0.0 if architecture.family.variants else _QUICK_RESIDUAL_SCALE  # 0 suits bottlenecks
    plan = BuildConfig(architecture, basis_norm, faint if quick_start else 1.0)
    x = network.build(x, plan)
    if not (isinstance(x, keras.KerasTensor) and x.ndim == 4):
        raise UserError(f'The function that builds "{name}" must return a feature map, not {x}.')
    if include_top:
        x = layers.GlobalAveragePooling2D(name="pool")(x)
        if network.dropout:
            x = layers.Dropout(network.dropout, name="dropout")(x)
        crop = IMAGENET_CROP if protocol.augmentation == "imagenet" else 1.0
        x = Classifier(int(classes), crop_fraction=crop, dtype="float32", name="classifier")(x)
    model = keras.Model(images, x, name=name)
    _pool_penalties(model, plan, ortho_weight)
    if quick_start:
        _shrink_kernels(model)
        _soften_features(model, len(architecture.family.depths))
    return model


def _pool_penalties(model: keras.Model, plan: BuildConfig, ortho_weight: float) -> None:
    """A registered family makes its own bases, which are all one pool."""
    own = [layer for layer in all_layers(model) if isinstance(layer, SharedBasis)]
    for bases in list(plan.pools.values()) or [own]:
        pool_penalty(ortho_weight, bases, plan.penalized_convs)


def _shrink_kernels(model: keras.Model) -> None:
    """A BN follows each kernel, so a smaller one computes the same and turns faster."""
    for layer in model.layers:
        for variable in () if isinstance(layer, SharedBasis) else layer.weights:
            if variable.name == "unique":
                variable.assign(variable / ops.sqrt(ops.sum(ops.square(variable), (0, 1, 2))))
            elif variable.ndim == 4:
                variable.assign(variable * _QUICK_KERNEL_SCALE)
            elif variable.name == "moving_variance":
                variable.assign(variable * _QUICK_KERNEL_SCALE**2)


def _soften_features(model: keras.Model, stages: int) -> None:
    """The classifier's steps grow with its number of inputs, and with thousands they overshoot."""
    for layer in model.layers:
        if layer.name in ("head_bn", f"stage{stages}_block1_shortcut_bn"):
            layer.gamma.assign(layer.gamma * min(_QUICK_FEATURES / layer.gamma.shape[0], 1) ** 0.5)


def _check_input_shape(shape: tuple[int | None, ...]) -> None:
    if not isinstance(shape, tuple | list) or len(shape) != 3 or shape[2] != 3:
        raise UserError(f"input_shape must be (height, width, 3), not {shape!r}.")
    for side in shape[:2]:
        if side is not None:
            check_integer("Each side of input_shape", side, MIN_IMAGE_SIZE)


def feature_extractor(model: keras.Model) -> keras.Model:
    """A model that returns each stage's last feature map, as `{"stage1": ..., "stage2": ...}`.

    It shares its layers with `model`, which comes from `create_model` or `share`.

    >>> feature_extractor(create_model("cifar_resnet20")).output["stage3"].shape
    (None, 8, 8, 64)
    """
    # Layers are listed in running order, so each stage's last one wins.
    outputs = {
        match[1]: layer.output
        for layer in model.layers
        if (match := re.fullmatch(r"(stage\d+)_block\d+_(out|bn3)", layer.name))
    }
    if not outputs:
        raise UserError(f'Model "{model.name}" has no stages. Pass one made by create_model().')
    return keras.Model(model.input, outputs, name=f"{model.name}_features")
