"""Small networks of other kinds than the paper's, each with a task that it can learn."""

import keras
import numpy as np
from keras import layers


def unet(size=8, width=8):
    def double_conv(x, filters):
        for _ in range(2):
            x = layers.Conv2D(filters, 3, padding="same", use_bias=False)(x)
            x = layers.ReLU()(layers.BatchNormalization(momentum=0.8)(x))
        return x

    images = keras.Input((size, size, 3))
    fine = double_conv(layers.Rescaling(1 / 255)(images), width)
    coarse = double_conv(layers.MaxPooling2D()(fine), 2 * width)
    x = layers.Concatenate()([fine, layers.Conv2DTranspose(width, 2, 2)(coarse)])
    return keras.Model(images, layers.Conv2D(1, 1, activation="sigmoid")(double_conv(x, width)))


def unet_task(rng):
    images = rng.uniform(0, 255, (64, 8, 8, 3)).astype("float32")
    return images, (images[..., :1] > 128).astype("float32")


def causal_net():
    x = signal = keras.Input((16, 2))
    x = layers.Conv1D(12, 1)(x)
    for rate in (1, 2, 4):
        x = x + layers.Conv1D(12, 3, padding="causal", dilation_rate=rate, activation="relu")(x)
    return keras.Model(signal, layers.Conv1D(1, 1, activation="sigmoid")(x))


def causal_task(rng):
    signal = rng.normal(size=(64, 16, 2)).astype("float32")
    return signal, (np.pad(signal, ((0, 0), (1, 0), (0, 0)))[:, :-1, :1] > 0).astype("float32")


def volume_net():
    convs = [layers.Conv3D(8, 3, padding="same", activation="relu") for _ in range(3)]
    head = [layers.GlobalAveragePooling3D(), layers.Dense(1, "sigmoid")]
    return keras.Sequential([keras.Input((4, 4, 4, 1)), *convs, *head])


def volume_task(rng):
    labels = rng.integers(2, size=(64, 1)).astype("float32")
    volumes = rng.normal(size=(64, 4, 4, 4, 1)) + 2 * labels.reshape(-1, 1, 1, 1, 1) - 1
    return volumes.astype("float32"), labels


class TransformerBlock(layers.Layer):
    """As Keras's examples write it: no `build`, and the MLP in a `Sequential`."""

    def __init__(self, width=16, **options):
        super().__init__(**options)
        self.attention = layers.MultiHeadAttention(2, width // 2)
        self.mlp = keras.Sequential([layers.Dense(2 * width, "relu"), layers.Dense(width)])
        self.norms = [layers.LayerNormalization(), layers.LayerNormalization()]

    def call(self, x):
        x = self.norms[0](x + self.attention(x, x))
        return self.norms[1](x + self.mlp(x))


def transformer():
    tokens = keras.Input((6,), dtype="int32")
    x = TransformerBlock()(TransformerBlock()(layers.Embedding(10, 16)(tokens)))
    return keras.Model(tokens, layers.Dense(1, "sigmoid")(layers.GlobalAveragePooling1D()(x)))


def transformer_task(rng):
    tokens = rng.integers(10, size=(64, 6), dtype="int32")
    return tokens, (tokens == 3).any(1, keepdims=True).astype("float32")


ARCHITECTURES = {
    "unet": (unet, unet_task),
    "causal": (causal_net, causal_task),
    "volume": (volume_net, volume_task),
    "transformer": (transformer, transformer_task),
}
CUSTOM_OBJECTS = {"TransformerBlock": TransformerBlock}
