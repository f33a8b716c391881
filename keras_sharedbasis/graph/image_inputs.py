"""Telling an image from a sequence, which can have the same shape."""

import keras
from keras import layers

from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.graph.steps import Graph


def takes_images(model: keras.Model, signature: Signature) -> bool:
    """A matrix is a gray image, unless the model's first weights take its rows as a sequence."""
    if not signature.has_image_shape or len(signature.shape) != 2:
        return signature.has_image_shape
    for step in Graph(model).steps:
        is_statistics = isinstance(step.operation, layers.Normalization | layers.BatchNormalization)
        if getattr(step.operation, "weights", None) and not is_statistics and step.inputs:
            return len(step.inputs[0].shape) != 3
    return True
