"""The trainable parts of the detectors, each a small functional model."""

import functools
import math
from typing import Any

import keras
import tensorflow as tf
from keras import KerasTensor, layers, ops

from keras_sharedbasis.kernels.geometry import USUAL_BATCH_SIZE
from keras_sharedbasis.layers import plain_conv
from keras_sharedbasis.layers.base import he_fan_out
from keras_sharedbasis.models.blocks import pad_for_stride

CHANNELS = 256
BOX_GRID, MASK_GRID = 7, 14
MASK_SIZE = 2 * MASK_GRID
_PRIOR = 0.01  # RetinaNet's first guess that an anchor holds an object


class Conv2D(plain_conv.Conv2D):
    def _batch_size(self, inputs: tf.Tensor, training: bool | None) -> int | None:
        # One image's pyramid, or its regions, are as much work as a batch of small images.
        return USUAL_BATCH_SIZE


def _normal(deviation: float = 0.01) -> dict[str, Any]:
    return {"kernel_initializer": keras.initializers.RandomNormal(stddev=deviation)}


def _conv(
    x: KerasTensor, filters: int, size: int, name: str, stride: int = 1, **options: Any
) -> KerasTensor:
    x, padding = pad_for_stride(x, size, stride, name)
    return Conv2D(filters, size, stride, padding, name=name, **options)(x)


def feature_pyramid(widths: list[int], retina: bool) -> keras.Model:
    """P2 to P6 from C2 to C5, or for RetinaNet, P3 to P7 from C3 to C5."""
    stages = [keras.Input((None, None, width)) for width in widths]
    levels: list[KerasTensor] = []
    merged = None
    for number, stage in zip(range(5, 1, -1), reversed(stages), strict=False):
        lateral = _conv(stage, CHANNELS, 1, f"lateral{number}")
        merged = lateral if merged is None else lateral + layers.UpSampling2D(2)(merged)
        levels.insert(0, _conv(merged, CHANNELS, 3, f"p{number}"))
    if retina:
        levels.append(_conv(stages[-1], CHANNELS, 3, "p6", stride=2))
        levels.append(_conv(levels[-1], CHANNELS, 3, "p7", stride=2))
    else:
        levels.append(layers.MaxPooling2D(1, 2, name="p6")(levels[-1]))
    return keras.Model(stages, levels, name="pyramid")


def proposal_head(anchors: int) -> keras.Model:
    level = keras.Input((None, None, CHANNELS))
    x = _conv(level, CHANNELS, 3, "hidden", activation="relu", **_normal())
    scores = _conv(x, anchors, 1, "scores", **_normal())
    return keras.Model(level, [scores, _conv(x, 4 * anchors, 1, "deltas", **_normal())], name="rpn")


def retina_head(anchors: int, classes: int) -> keras.Model:
    level = keras.Input((None, None, CHANNELS))

    def tower(name: str, filters: int, **options: Any) -> KerasTensor:
        # Plain layers: on the coarse levels, Winograd's method would cost more than it saves.
        x, plain = level, functools.partial(layers.Conv2D, kernel_size=3, padding="same")
        for number in range(1, 5):
            x = plain(CHANNELS, activation="relu", name=f"{name}_hidden{number}", **_normal())(x)
        return plain(filters, name=name, **_normal(), **options)(x)

    prior = keras.initializers.Constant(math.log(_PRIOR / (1 - _PRIOR)))
    scores = tower("scores", anchors * classes, bias_initializer=prior)
    return keras.Model(level, [scores, tower("deltas", 4 * anchors)], name="retina_head")


def box_head(classes: int) -> keras.Model:
    """The last score is the background's."""
    regions = keras.Input((BOX_GRID, BOX_GRID, CHANNELS))
    x = layers.Flatten()(regions)
    for number in (1, 2):
        x = layers.Dense(1024, "relu", name=f"hidden{number}")(x)
    scores = layers.Dense(classes + 1, name="scores", **_normal())(x)
    deltas = layers.Dense(4 * classes, name="deltas", **_normal(0.001))(x)
    return keras.Model(regions, [scores, ops.reshape(deltas, (-1, classes, 4))], name="box_head")


def mask_head(classes: int) -> keras.Model:
    x = regions = keras.Input((MASK_GRID, MASK_GRID, CHANNELS))
    for number in range(1, 5):
        x = _conv(
            x, CHANNELS, 3, f"hidden{number}", activation="relu", kernel_initializer=he_fan_out()
        )
    x = layers.Conv2DTranspose(CHANNELS, 2, 2, activation="relu", kernel_initializer=he_fan_out())(
        x
    )
    return keras.Model(regions, _conv(x, classes, 1, "masks", **_normal(0.001)), name="mask_head")
