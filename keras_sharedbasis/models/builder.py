"""From a name to a `keras.Model`."""

import statistics

import keras
from keras import layers, ops

from keras_sharedbasis.config.families import Family
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.protocols import IMAGENET_CROP
from keras_sharedbasis.config.settings import MIN_IMAGE_SIZE
from keras_sharedbasis.graph.stages import stage_outputs
from keras_sharedbasis.layers.basis import SharedBasis, check_ortho_weight
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.classifier import Classifier
from keras_sharedbasis.layers.network_input import NetworkInput
from keras_sharedbasis.layers.penalty import pool_penalty
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.models.blocks import BuildConfig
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
    family = architecture.family
    protocol = family.protocol
    classes = family.classes if classes is None else classes
    check_integer("classes", classes, 1)
    check_ortho_weight(ortho_weight)
    if input_shape is None:
        input_shape = (protocol.image_size, protocol.image_size, 3)
    _check_input_shape(input_shape)

    residual_scale = 1.0
    if quick_start:  # 0 suits the bottleneck blocks of the families that have variants
        residual_scale = 0.0 if family.variants else _QUICK_RESIDUAL_SCALE
    plan = BuildConfig(architecture, basis_norm, residual_scale)
    images = keras.Input(input_shape, name="images")
    first_layer = _network_input(family, input_shape[2])
    x = family.build(first_layer(images), plan)
    first_layer.stage_ends = tuple(plan.stage_ends)
    if not (isinstance(x, keras.KerasTensor) and x.ndim == 4):
        raise UserError(f'The function that builds "{name}" must return a feature map, not {x}.')
    if include_top:
        x = layers.GlobalAveragePooling2D(name="pool")(x)
        if family.dropout:
            x = layers.Dropout(family.dropout, name="dropout")(x)
        crop = IMAGENET_CROP if protocol.augmentation == "imagenet" else 1.0
        x = Classifier(int(classes), crop_fraction=crop, dtype="float32", name="classifier")(x)
    model = keras.Model(images, x, name=name)
    _pool_penalties(model, plan, ortho_weight)
    if quick_start:
        _shrink_kernels(model)
        if plan.feature_norm is not None:
            _soften_features(plan.feature_norm)
    return model


def _network_input(family: Family, channels: int) -> NetworkInput:
    """Gray is normalised with the means of the colours' statistics."""
    pairs = list(zip(*family.statistics, strict=True))
    if channels == 1:
        mean, deviation = map(statistics.fmean, family.statistics)
        pairs = [(mean, deviation)]
    return NetworkInput(
        [1 / (255 * deviation) for _, deviation in pairs],
        [-mean / deviation for mean, deviation in pairs],
        dtype="float32",
        name="normalize",
    )


def _pool_penalties(model: keras.Model, plan: BuildConfig, ortho_weight: float) -> None:
    """A registered family makes its own bases, which are all one pool."""
    own = [layer for layer in all_layers(model) if isinstance(layer, SharedBasis)]
    for bases in list(plan.pools.values()) or [own]:
        pool_penalty(ortho_weight, bases, plan.penalized_convs)


def _shrink_kernels(model: keras.Model) -> None:
    """A BN follows each kernel, so a smaller one computes the same and turns faster."""
    for layer in model.layers:
        if isinstance(layer, SharedBasis):
            continue
        for variable in layer.weights:
            if variable.name == "unique":
                variable.assign(variable / ops.sqrt(ops.sum(ops.square(variable), (0, 1, 2))))
            elif variable.ndim == 4:
                variable.assign(variable * _QUICK_KERNEL_SCALE)
            elif variable.name == "moving_variance":
                variable.assign(variable * _QUICK_KERNEL_SCALE**2)


def _soften_features(norm: BatchNorm) -> None:
    """The classifier's steps grow with its number of inputs, and with thousands they overshoot."""
    norm.gamma.assign(norm.gamma * min(_QUICK_FEATURES / norm.gamma.shape[0], 1) ** 0.5)


def _check_input_shape(shape: tuple[int | None, ...]) -> None:
    if not isinstance(shape, tuple | list) or len(shape) != 3 or shape[2] not in (1, 3):
        raise UserError(
            f"input_shape must be (height, width, 3) or (height, width, 1), not {shape!r}."
        )
    for side in shape[:2]:
        if side is not None:
            check_integer("Each side of input_shape", side, MIN_IMAGE_SIZE)


def feature_extractor(model: keras.Model) -> keras.Model:
    """Make a model that gives each stage's last feature map.

    Args:
        model: A network from `create_model`, or what `share` made of one.

    Returns:
        A model that uses the same layers, and returns `{"stage1": ..., "stage2": ...}`.

    Raises:
        UserError: If the model states no stages.

    Example:

    >>> feature_extractor(create_model("cifar_resnet20")).output["stage3"].shape
    (None, 8, 8, 64)
    """
    outputs = stage_outputs(model)
    if not outputs:
        raise UserError(f'Model "{model.name}" has no stages. Pass one made by create_model().')
    return keras.Model(model.input, outputs, name=f"{model.name}_features")
