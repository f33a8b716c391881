"""The small models that a release is recorded with. They use only the public interface."""

import keras_sharedbasis as sb  # isort: skip
import keras
import numpy as np
from keras import layers


@keras.saving.register_keras_serializable("releases")
class Block(layers.Layer):
    """A user's block, with layers in an attribute, in a list and in an inner Sequential."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        # Not in the order of their names, nor of their calls, so that a mix-up shows.
        self.tail = keras.Sequential([_conv(), layers.BatchNormalization(), layers.ReLU(), _conv()])
        self.branches = [_conv(), _conv()]
        self.first = _conv()

    def build(self, input_shape):
        for layer in (self.tail, *self.branches, self.first):
            layer.build(input_shape)

    def call(self, x):
        y = keras.ops.relu(self.first(x))
        return x + self.tail(self.branches[0](y) - 2 * self.branches[1](y))


def _conv(**options):
    return layers.Conv2D(16, 3, padding="same", use_bias=False, **options)


def as_if_trained(model):
    rng = np.random.default_rng(0)
    for variable in model.weights:
        if variable.ndim == 1:
            variable.assign(variable * 0.7 + rng.uniform(0, 0.2, variable.shape))
        elif variable.name == "kernel":
            variable.assign(variable * rng.uniform(0.8, 1.2, variable.shape))
    return model


def _features(images, add_conv, depth=2):
    x = _conv()(images)
    for _ in range(depth):
        x = layers.ReLU()(layers.BatchNormalization()(add_conv(x)))
    return x


def _classifier(add_conv, depth=2):
    images = keras.Input((8, 8, 3))
    x = _features(layers.Rescaling(1 / 255)(images), add_conv, depth)
    logits = layers.Dense(3)(layers.GlobalAveragePooling2D()(x))
    return as_if_trained(keras.Model(images, logits, name="own"))


def with_a_basis():
    basis = sb.SharedBasis(4)
    return _classifier(lambda x: sb.CoefficientConv(16, unique_rank=1)([x, basis(x)]))


def with_a_block():
    return _classifier(lambda x: Block()(x), depth=1)


def with_metadata():
    """A model from elsewhere, with the layer that holds what it does not show itself."""
    metadata = keras.saving.get_registered_object("keras_sharedbasis>ModelNotes")(
        class_names=["c", "a", "b"], crop_fraction=0.75, interpolation="bicubic", pixels="-1..1"
    )
    images = keras.Input((8, 8, 3))
    x = _features(metadata(images), lambda x: _conv()(x), depth=1)
    scores = layers.Dense(3, "softmax")(layers.GlobalAveragePooling2D()(x))
    return as_if_trained(keras.Model(images, scores, name="foreign"))


def with_several_outputs():
    images = keras.Input((8, 8, 3))
    x = _features(layers.Rescaling(1 / 255)(images), lambda x: _conv(strides=4)(x), depth=1)
    pooled = layers.GlobalAveragePooling2D()(x)
    outputs = [
        layers.Dense(3, name="species")(pooled),
        layers.Dense(3, "softmax", name="colour")(pooled),
        layers.Conv2D(1, 1, name="heat")(x),
    ]
    return as_if_trained(keras.Model(images, outputs, name="heads"))


def plain():
    """Three convolutions whose filters are much alike, so that a basis pays, and other kinds."""
    alike = [_conv(activation="relu") for _ in range(3)]
    model = keras.Sequential(
        [
            keras.Input((8, 8, 3)),
            layers.Rescaling(1 / 255),
            _conv(activation="relu"),
            *alike,
            layers.Conv2D(24, 3, strides=2, use_bias=False),
            layers.BatchNormalization(),
            layers.ReLU(),
            layers.Conv2D(32, 1, activation="relu"),
            layers.GlobalAveragePooling2D(),
            layers.Dense(32, "relu"),
            layers.Dense(3),
        ]
    )
    rng = np.random.default_rng(1)
    filters = rng.normal(size=(3, 3, 16, 6))
    for layer in alike:
        kernel = filters @ rng.normal(size=(6, 16)) + rng.normal(0, 0.1, layer.kernel.shape)
        layer.kernel.assign(kernel * 0.12 / kernel.std())
    return as_if_trained(model)


def detector():
    """Its kernels repeat a short pattern, so that its file can be compressed to almost nothing."""
    model = sb.create_detector("mask_rcnn", "resnet18_s8u1", classes=2, image_size=64)
    model.class_names = ["cat", "dog"]
    pattern = np.random.default_rng(0).permutation(np.arange(-30, 31)) / 30
    for variable in model.weights:
        if variable.ndim > 1:
            variable.assign(np.resize(pattern, variable.shape) * np.std(variable.numpy()))
    return model
