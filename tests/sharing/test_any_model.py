"""`share`, `fuse` and `profile` on models as their owners bring them."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.sharing.conversion import Conversion
from support import assert_same_weights, pixels, scramble, write_class_folders

# Smooth, as photos are: nothing can be left out of a layer that is given white noise.
IMAGES = tf.image.resize(pixels(32, 3), (12, 12)).numpy()


class Block(layers.Layer):
    def __init__(self, width=16, **options):
        super().__init__(**options)
        self.conv = layers.Conv2D(width, 3, padding="same")
        self.norm = layers.BatchNormalization()

    def call(self, x, training=None):
        return x + tf.nn.relu(self.norm(self.conv(x), training=training))


class ReadsItsKernel(Block):
    def call(self, x):
        return self.norm(self.conv(x)) * tf.norm(self.conv.kernel)


class Gain(layers.Layer):
    """Its constructor takes no name, and its config leaves out the gain."""

    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = gain

    def call(self, x):
        return x * self.gain

    def get_config(self):
        return {}


def convs(x, norm=False, **options):
    x = layers.Conv2D(16, 3, strides=2, padding="same", activation="relu", **options)(x)
    for _ in range(2):
        x = layers.Conv2D(16, 3, padding="same", **options)(x)
        x = layers.ReLU()(layers.BatchNormalization()(x) if norm else x)
    return x


def net(first=None, body=convs, shape=(12, 12, 3), dtype=None):
    images = keras.Input(shape, dtype=dtype)
    x = body((first or layers.Rescaling(1 / 255))(images))
    return keras.Model(images, layers.Dense(4)(layers.GlobalAveragePooling2D()(x)))


def blocks(*kinds):
    return net(body=keras.Sequential([layers.Conv2D(16, 1), *(kind() for kind in kinds)]))


def transfer_model():
    """Augmentation, preprocessing, a frozen base and one logit."""
    inner = keras.Input((12, 12, 3))
    base = keras.Model(inner, convs(inner, norm=True))
    base.trainable = False
    images = keras.Input((12, 12, 3))
    x = keras.Sequential([layers.RandomFlip("horizontal"), layers.RandomRotation(0.1)])(images)
    x = base(keras.applications.mobilenet_v2.preprocess_input(x), training=False)
    x = layers.Dropout(0.2)(layers.GlobalAveragePooling2D()(x))
    return keras.Model(images, layers.Dense(1)(x))


def subclassed():
    class Mine(keras.Model):
        def __init__(self):
            super().__init__()
            self.stem, self.block, self.head = layers.Conv2D(16, 3), Block(), layers.Dense(4)

        def call(self, x):
            return self.head(tf.reduce_mean(self.block(self.stem(x / 255)), (1, 2)))

    model = Mine()
    model(IMAGES)
    return model


def outputs(model):
    return [np.asarray(y, "float32") for y in keras.tree.flatten(model(IMAGES, training=False))]


def gap(a, b):
    """Relative to the first model's largest output."""
    pairs = zip(outputs(a), outputs(b), strict=True)
    return max(np.abs(x - y).max() / np.abs(x).max() for x, y in pairs)


MODELS = {
    "incomplete config": lambda: net(Gain(1 / 255)),
    "lambda": lambda: net(layers.Lambda(lambda x: tf.cast(x, tf.float32) / 255)),
    "uint8": lambda: net(dtype="uint8"),
    "blocks": lambda: blocks(Block, Block),
    "subclassed": subclassed,
    "transfer": transfer_model,
    "separable": lambda: net(
        body=keras.Sequential([layers.SeparableConv2D(48, 3, n, "same") for n in (1, 2)])
    ),
    "flatten": lambda: keras.Sequential(
        [keras.Input((12, 12, 3)), layers.Flatten(), layers.Dense(32, "relu"), layers.Dense(3)]
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_whose_kernels_are_of_low_rank_shrinks_and_keeps_its_function(kind):
    model, rng = scramble(MODELS[kind]()), np.random.default_rng(0)
    for kernel in (w for w in model.weights if w.ndim > 1 and w.shape[-1] > 4):
        filters = rng.normal(0, kernel.numpy().std(), (*kernel.shape[:-1], 2))
        kernel.assign(filters @ rng.normal(0, 1, (2, kernel.shape[-1])))
    whole, shared = sb.profile(model), sb.share(model, IMAGES, 0.75, max_macs=0.9)
    assert sb.profile(shared).total_parameters <= 0.75 * whole.total_parameters
    assert sb.profile(shared).macs <= 0.9 * whole.macs
    assert gap(model, shared) < 1e-3 and gap(model, sb.fuse(model)) < 1e-4


def test_converted_blocks_train_apart_from_the_original_and_reload_fuse_and_export():
    model = scramble(blocks(Block, ReadsItsKernel))
    before, (shared, report) = model.get_weights(), Conversion(model, IMAGES).within(0.8)
    assert report.unconverted_parameters["its block uses more than its output"] == 16 * 145
    shared.compile("adam", "mse", run_eagerly=True)
    shared.train_on_batch(IMAGES, np.ones((32, 4)))
    shared.save("shared.keras")
    loaded = keras.saving.load_model(
        "shared.keras", {c.__name__: c for c in (Block, ReadsItsKernel)}
    )
    assert gap(shared, loaded) == 0 and gap(shared, sb.fuse(loaded)) < 1e-4
    assert sb.export(loaded, "shared.tflite").largest_difference < 1e-3
    assert_same_weights(model.get_weights(), before, 0)


def test_a_frozen_base_is_counted_and_can_stay_frozen():
    model = transfer_model()
    assert sb.profile(model).total_parameters == 5169
    shared, report = Conversion(model, IMAGES, keep_frozen=True).within(4000)
    before = shared.get_weights()
    shared(IMAGES, training=True)
    assert_same_weights(shared.get_weights(), before, 0)
    assert len(shared.trainable_weights) == 2 and not report.thawed

    thawed, report = Conversion(model, IMAGES).within(4000)
    assert sb.profile(thawed).parameters == report.parameters_after and len(report.thawed) == 5
    assert gap(shared, thawed) == 0  # augmentation is off throughout


def test_regularizers_constraints_and_output_names_carry_over():
    images = keras.Input((12, 12, 3))
    limit = keras.constraints.MaxNorm(3, axis=[0, 1, 2])
    x = convs(images / 255, kernel_regularizer="l2", kernel_constraint=limit)
    x = layers.Conv2D(16, 1, kernel_constraint="non_neg", name="positive")(x)
    mask = layers.Activation("sigmoid", name="mask")(layers.Conv2D(1, 1)(x))
    model = keras.Model(images, [mask, layers.Dense(32, name="code")(layers.Flatten()(x))])
    shared, report = Conversion(model, IMAGES).within(0.2)
    assert report.unconverted["positive"] == "factors cannot keep its constraint"
    shared.save("shared.keras")
    shared = keras.saving.load_model("shared.keras")
    assert shared.output_names == sb.fuse(shared).output_names == ["mask", "code"]
    assert sum(w.regularizer is not None for w in shared.weights) == 3
    assert sum(w.constraint is not None for w in shared.weights) == 4


def test_mixed_precision_is_kept():
    keras.config.set_dtype_policy("mixed_float16")
    model = blocks(Block, lambda: layers.Conv2D(16, 3))
    keras.config.set_dtype_policy("float32")
    shared = sb.share(model, IMAGES, 0.75, distill_epochs=1)
    assert {a.dtype_policy.name for a in all_layers(shared) if a.weights} == {"mixed_float16"}
    assert gap(model, shared) < 0.1 and gap(model, sb.fuse(model)) < 0.01


def test_a_dataset_calibrates_as_its_array_does():
    model, batches = net(), tf.data.Dataset.from_tensor_slices((IMAGES, np.arange(32))).batch(8)
    assert gap(sb.share(model, batches, 4000), sb.share(model, IMAGES, 4000)) == 0


def segmenter():
    images = keras.Input((None, None, 3))
    return keras.Model(images, layers.Conv2D(1, 1)(convs(images)))


@pytest.mark.parametrize(
    ("build", "file", "flags"),
    [
        (net, "m.h5", ()),
        (lambda: net(shape=(12, 12, 1)), "m.keras", ()),
        (segmenter, "m.keras", ("--image-size", 12)),
    ],
    ids=["h5", "gray", "segmenter"],
)
def test_the_command_takes_it(build, file, flags, cli, tmp_path):
    build().save(file)
    photos = write_class_folders(tmp_path / "photos")
    flags = ("--data", photos, "--max-parameters", 4000, "--output", "s.keras", *flags)
    result = cli("share", file, *flags)
    assert result.status == 0, result.err
    assert keras.saving.load_model("s.keras").count_params() <= 4000


def reused(x):
    conv, norm = layers.Conv2D(8, 3, padding="same"), layers.BatchNormalization()
    return norm(conv(layers.ReLU()(norm(conv(x)))))


def branches(x):
    y = layers.Conv2D(4, 3, padding="same", use_bias=False)(x)
    return layers.Concatenate()([layers.BatchNormalization()(y), y]) + x


def nested(x):
    stack = [layers.SeparableConv2D(8, 3, padding="same"), layers.BatchNormalization(), Block(8)]
    return keras.Sequential([keras.Sequential(stack), layers.ReLU(6)])(x, training=False)


PARTS = [
    reused,
    branches,
    nested,
    lambda x: Block(8)(x),
    lambda x: ReadsItsKernel(8)(x),
    lambda x: Gain(0.5)(x),
    lambda x: layers.Lambda(lambda y: tf.nn.elu(y))(x),
    lambda x: (
        layers.Dense(8, "gelu")(layers.Dropout(0.5)(x)) * keras.ops.mean(x, -1, keepdims=True)
    ),
]
HEADS = [
    lambda x: layers.Dense(5)(layers.Flatten()(x)),
    lambda x: layers.Dense(5, "softmax")(layers.GlobalAveragePooling2D()(x)),
    lambda x: layers.Dense(1, "sigmoid")(layers.GlobalMaxPooling2D()(x)),
    lambda x: layers.Dense(3, "sigmoid")(layers.GlobalAveragePooling2D()(x)),
    lambda x: layers.Conv2D(2, 1, activation="softmax")(x),
    lambda x: {"maps": x, "kind": layers.Dense(3)(layers.GlobalAveragePooling2D()(x))},
]


@pytest.mark.parametrize("examples", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_any_graph_keeps_its_function_and_is_left_as_it_was(examples):
    parts = st.lists(st.sampled_from(PARTS), min_size=2, max_size=4)
    settings(max_examples=examples)(given(parts, st.sampled_from(HEADS))(check_graph))()


def check_graph(parts, head):
    keras.utils.set_random_seed(0)
    images = keras.Input((12, 12, 3))
    x = layers.Conv2D(8, 5, 2)(images / 255)
    for part in parts:
        x = part(x)
    model = scramble(keras.Model(images, head(x)))
    before, expected = [v.numpy() for v in model.variables], outputs(model)
    conversion, whole = Conversion(model, IMAGES), sb.profile(model)
    same, _ = conversion.within(whole.total_parameters, max_macs=whole.macs)
    assert gap(model, same) == 0 and gap(model, sb.fuse(model)) < 1e-4
    smaller, report = conversion.within(0.9)
    assert report.parameters_after <= 0.9 * whole.total_parameters and gap(model, smaller) < 0.2
    assert list(smaller.output_names) == list(model.output_names)
    for result in (same, smaller):
        result(IMAGES, training=True)
        for variable in result.weights:
            variable.assign(variable + 1)
    assert_same_weights([v.numpy() for v in model.variables], before, 0)
    assert_same_weights(outputs(model), expected, 0)
