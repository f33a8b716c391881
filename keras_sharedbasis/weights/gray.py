"""Putting trained weights into a network, which may take gray images where they were for RGB."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.graph.steps import Graph, Step
from keras_sharedbasis.utils.errors import UserError


def fits(shape: Sequence[int], variable: keras.Variable) -> bool:
    """Whether `assign_weights` can put an array of this shape into the variable."""
    wanted = tuple(variable.shape)
    is_gray_kernel = len(wanted) == 4 and wanted[2] == 1
    return tuple(shape) == wanted or (
        is_gray_kernel and tuple(shape) == (*wanted[:2], 3, wanted[3])
    )


def assign_weights(model: keras.Model, updates: list[tuple[keras.Variable, np.ndarray]]) -> None:
    """Assign all the values, or none.

    For a gray network, an RGB stem is summed over the colours, each weighted by its own
    normalisation. Their offsets leave a constant, which the following BN takes up. The network
    then does what the RGB one does with a gray image, except where the stem overlaps its padding.
    """
    values = {id(variable): value for variable, value in updates}
    for variable, kernel in updates:
        if kernel.shape == tuple(variable.shape):
            continue
        norm = _norm_after_stem(model, variable)
        means, deviations = map(np.array, parse_name(model.name).family.statistics)
        summed = np.einsum("hwcf,c->hwf", kernel, deviations.mean() / deviations)
        constant = np.einsum("hwcf,c->f", kernel, (means.mean() - means) / deviations)
        values[id(variable)] = summed[:, :, None]
        values[id(norm.moving_mean)] = values[id(norm.moving_mean)] - constant
    for variable, _ in updates:
        variable.assign(values[id(variable)].astype(variable.dtype))


def _norm_after_stem(model: keras.Model, kernel: keras.Variable) -> keras.Layer:
    graph = Graph(model)
    stem: Step | None = graph.steps[0]
    while stem and not getattr(stem.operation, "weights", None):
        stem = graph.only_consumer(stem.outputs[0])
    is_stem = stem is not None and stem.operation.weights[0] is kernel
    after = graph.only_consumer(stem.outputs[0]) if stem and is_stem else None
    if after is None or not isinstance(after.operation, keras.layers.BatchNormalization):
        raise UserError(
            f'"{model.name}" has no BN after its first convolution, so its RGB weights cannot be '
            "turned into gray ones. Build it for 3 channels, and repeat the gray one."
        )
    return after.operation
