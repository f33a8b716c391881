"""Writes `keras2_layers.zip`: small Keras 2 models that use each layer that we read from its files.

    pip install tf-keras && TF_USE_LEGACY_KERAS=1 python record_keras2_layers.py

Beside each model is an `.npz` with an input and Keras 2's output for each layer.
"""

import io
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import tensorflow as tf
import tf_keras as keras
from tf_keras import layers

ACTIVATIONS = (
    "elu exponential gelu hard_sigmoid linear mish relu selu sigmoid softmax softplus softsign "
    "swish tanh leaky_relu log_softmax relu6 silu"
)
rng = np.random.default_rng(0)


def of_rank(rank):
    def layer(name, *args, **options):
        return getattr(layers, name.format(f"{rank}D"))(*args, **options)

    found = [
        layer("AveragePooling{}", 3, 2, "same"),
        layer("MaxPooling{}", 3, 2, "same"),
        layer("Conv{}", 2, 3, 2, "same", activation="hard_sigmoid", kernel_regularizer="l2"),
        layer("Conv{}Transpose", 2, 3, 2, "same"),
        layer("Conv{}Transpose", 2, 2, 2, "valid", output_padding=1),
        *(layer(name, 1) for name in ("Cropping{}", "ZeroPadding{}")),
        *(layer(name) for name in ("GlobalAveragePooling{}", "GlobalMaxPooling{}", "UpSampling{}")),
        layer("SpatialDropout{}", 0.5),
    ]
    if rank < 3:
        found += [
            layer("DepthwiseConv{}", 3, depth_multiplier=2),
            layer("SeparableConv{}", 2, 3, kernel_constraint="max_norm"),
        ]
    return found


def images(x):
    plain = [
        *of_rank(2),
        *map(layers.Activation, ACTIVATIONS.split()),
        layers.Dense(2, tf.nn.relu6),
        layers.ELU(0.5),
        layers.LeakyReLU(),
        layers.PReLU(shared_axes=[1, 2]),
        layers.ReLU(1.0, 0.1, 0.2),
        layers.Softmax(1),
        layers.Conv2D(2, 2, dilation_rate=2, padding="same"),
        layers.BatchNormalization(),
        layers.BatchNormalization(1, scale=False, trainable=False),
        layers.GroupNormalization(2),
        layers.LayerNormalization(),
        layers.LayerNormalization([1, 2]),
        layers.UnitNormalization(),
        layers.Normalization(),
        layers.Normalization(mean=[1, 2, 3, 4], variance=[4, 3, 2, 1], invert=True),
        layers.ActivityRegularization(0.1),
        *(kind(0.3) for kind in (layers.AlphaDropout, layers.Dropout, layers.GaussianDropout)),
        *(kind(0.3) for kind in (layers.GaussianNoise, layers.RandomBrightness)),
        *(kind(0.3) for kind in (layers.RandomContrast, layers.RandomRotation, layers.RandomZoom)),
        layers.RandomFlip(),
        layers.RandomTranslation(0.2, 0.2),
        *(layers.RandomCrop(*size) for size in ((3, 3), (4, 5), (9, 4))),
        *(layers.CenterCrop(*size) for size in ((3, 2), (9, 8))),
        *(layers.Resizing(4, 9, method) for method in ("bilinear", "nearest", "bicubic")),
        layers.Resizing(4, 4, crop_to_aspect_ratio=True),
        layers.UpSampling2D((2, 3), interpolation="bilinear"),
        layers.Rescaling(0.5, -1),
        layers.Flatten(),
        layers.Flatten("channels_first"),
        layers.Identity(),
        layers.Permute((2, 1, 3)),
        layers.Reshape((-1, 2)),
        keras.Sequential([layers.Dense(4), layers.BatchNormalization(), layers.Dense(4)]),
    ]
    other = layers.Dense(4)(x)
    merges = ("Add", "Average", "Concatenate", "Maximum", "Minimum", "Multiply", "Subtract")
    return [layer(x) for layer in plain] + [getattr(layers, name)()([x, other]) for name in merges]


def sequences(x):
    plain = [
        *of_rank(1),
        layers.Conv1D(2, 3, padding="causal"),
        layers.GRU(2),
        layers.GRU(2, reset_after=False, recurrent_activation="hard_sigmoid"),
        layers.LSTM(2, return_sequences=True),
        layers.SimpleRNN(2, go_backwards=True),
        layers.Bidirectional(layers.LSTM(2, recurrent_activation="hard_sigmoid")),
        layers.TimeDistributed(layers.Dense(2, "hard_sigmoid")),
        layers.EinsumDense("abc,cd->abd", (None, 3), bias_axes="d"),
        layers.Masking(),
    ]
    other = layers.Dense(4)(x)
    pairs = (layers.Attention(True), layers.AdditiveAttention(), layers.Dot(2, normalize=True))
    return [
        *(layer(x) for layer in plain),
        *(layer([x, other]) for layer in pairs),
        layers.MultiHeadAttention(2, 3)(x, other),
        layers.RepeatVector(2)(layers.Flatten()(x)),
        layers.Embedding(4, 2)(layers.ReLU(3.0)(x)),
    ]


def films(x):
    planes, lines = layers.Reshape((2, 3, 9, 1))(x), layers.Reshape((2, 27, 1))(x)
    kinds = {layers.ConvLSTM3D: x, layers.ConvLSTM2D: planes, layers.ConvLSTM1D: lines}
    return [kind(1, 2)(given) for kind, given in kinds.items()]


MODELS = {
    "images.h5": (images, (6, 7, 4)),
    "images.keras": (images, (6, 7, 4)),
    "sequences.h5": (sequences, (5, 4)),
    "volumes.h5": (lambda x: [layer(x) for layer in of_rank(3)], (3, 4, 3, 2)),
    "films.h5": (films, (2, 3, 3, 3, 1)),
}

path = Path(__file__).with_name("keras2_layers.zip")
with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive, tempfile.TemporaryDirectory() as work:
    for name, (build, shape) in MODELS.items():
        inputs = keras.Input(shape)
        model = keras.Model(inputs, build(inputs))
        for weight in model.weights:
            low = 0.5 if "variance" in weight.name else -0.7
            weight.assign(rng.uniform(low, 0.7, weight.shape).astype(weight.dtype.name))
        for layer in model.layers:
            layer.finalize_state()
        model.save(Path(work, name))
        archive.write(Path(work, name), name)
        x = rng.normal(0, 2, (1, *shape)).astype("float32")
        outputs = tf.nest.flatten(model(x, training=False))
        np.savez(arrays := io.BytesIO(), x=x, **dict(zip(model.output_names, outputs, strict=True)))
        archive.writestr(f"{name}.npz", arrays.getvalue())
