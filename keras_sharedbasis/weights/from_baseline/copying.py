"""Copying weights between the layers that a preset and its baseline have in common."""

from collections.abc import Iterable

import keras

from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.classifier import Classifier
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.utils.errors import UserError


def ordinary_layers(model: keras.Model) -> list[keras.Layer]:
    """Those that are not the head, and have nothing to do with a basis."""
    others = (Classifier, CoefficientConv, SharedBasis)
    return [layer for layer in model.layers if not isinstance(layer, others)]


def copy_by_name(source: keras.Model, layers: Iterable[keras.Layer]) -> None:
    """Give each layer the weights of its namesake in `source`."""
    for layer in layers:
        if layer.weights:
            layer.set_weights(source.get_layer(layer.name).get_weights())


def check_same_layers(saved: keras.Model, expected: Iterable[keras.Layer]) -> None:
    """Refuse a model that has a baseline's name, but not its layers."""
    shapes = {layer.name: [v.shape for v in layer.weights] for layer in saved.layers}
    for layer in expected:
        if shapes.get(layer.name) != [v.shape for v in layer.weights]:
            raise UserError(
                f'In the saved "{saved.name}", layer "{layer.name}" is missing or altered. Give '
                "the baseline as create_model builds it, or leave out --model."
            )
