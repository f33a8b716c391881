"""Keras upsamples by repeating, which converts to TILE. TFLite Micro has only the resize."""

from typing import Any

import keras
import tensorflow as tf
from keras import layers

from keras_sharedbasis.graph.steps import Copier, Graph
from keras_sharedbasis.layers.private_api import all_layers


def with_resizes(model: keras.Model) -> keras.Model:
    """The model with an equal resize in place of each repeating layer, in custom blocks too."""
    substitutes = [(layer, _Resize(layer)) for layer in all_layers(model) if _repeats(layer)]
    if not substitutes:
        return model
    graph = Graph(model)
    return graph.rebuild(Copier(graph, substitutes=substitutes), model.name, float32=True)


def _repeats(layer: keras.Layer) -> bool:
    if type(layer) is layers.UpSampling2D:
        return layer.interpolation == "nearest" and layer.data_format == "channels_last"
    return type(layer) is layers.UpSampling1D


class _Resize(keras.Layer):
    def __init__(self, original: layers.UpSampling1D | layers.UpSampling2D, **kwargs: Any) -> None:
        super().__init__(name=original.name, dtype="float32", **kwargs)
        self.size = original.size
        self.compute_output_shape = original.compute_output_shape

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if isinstance(self.size, int):  # a sequence is resized as an image of one row
            return tf.squeeze(_enlarged(tf.expand_dims(inputs, 1), 1, self.size), 1)
        return _enlarged(inputs, *self.size)


def _enlarged(images: tf.Tensor, down: int, across: int) -> tf.Tensor:
    _, height, width, _ = keras.ops.shape(images)
    return tf.image.resize(images, (height * down, width * across), "nearest")
