"""What a model takes and gives is worked out from the model, whatever it is made of."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers, ops
from keras.applications import imagenet_utils
from PIL import Image

from keras_sharedbasis.config.metadata import Preprocessing
from keras_sharedbasis.graph.signature import Output, Signature, signature_of
from keras_sharedbasis.graph.signature_edits import with_image_size, with_metadata
from keras_sharedbasis.utils.errors import UserError

IMAGES = np.random.default_rng(0).integers(0, 256, (2, 8, 8, 3), "uint8")


def net(head=None, first=None, shape=(8, 8, 3), dtype="float32"):
    images = keras.Input(shape, dtype=dtype)
    x = layers.Conv2D(4, 3)(first(images) if first else images)
    return keras.Model(images, (head or layers.Dense(3))(layers.GlobalAveragePooling2D()(x)))


def then(units, last):
    return lambda x: last(layers.Dense(units)(x))


class Head(layers.Layer):
    def __init__(self, activation):
        super().__init__()
        self.dense = layers.Dense(3, activation)

    def build(self, shape):
        self.dense.build(shape)

    def call(self, x):
        return self.dense(x)


HEADS = {
    "logits": (lambda: layers.Dense(3, kernel_initializer="zeros"), "logits", "classes"),
    "softmax": (lambda: layers.Dense(3, "softmax"), "softmax", "classes"),
    "softmax op": (lambda: then(3, ops.softmax), "softmax", "classes"),
    "log-softmax op": (lambda: then(3, ops.log_softmax), "log_softmax", "classes"),
    "lambda": (lambda: then(3, layers.Lambda(lambda x: ops.softmax(x))), "softmax", "classes"),
    "custom softmax": (lambda: Head("softmax"), "softmax", "classes"),
    "custom logits": (lambda: Head(None), "logits", "classes"),
    "half precision": (lambda: layers.Dense(3, "softmax", dtype="float16"), "softmax", "classes"),
    "ensemble": (
        lambda: lambda x: layers.Average()([layers.Dense(3, "softmax")(x) for _ in range(2)]),
        "softmax",
        "classes",
    ),
    "one logit": (lambda: layers.Dense(1), "logits", "binary"),
    "one sigmoid": (lambda: then(1, layers.Activation("sigmoid")), "sigmoid", "binary"),
    "squeezed": (lambda: then(1, lambda x: ops.sigmoid(x)[:, 0]), "sigmoid", "binary"),
    "labels": (lambda: layers.Dense(3, "sigmoid"), "sigmoid", "labels"),
    "a choice": (lambda: then(3, lambda x: ops.argmax(x, 1)), "integers", "map"),
    "map": (lambda: then(4, layers.Reshape((2, 2))), "logits", "map"),
}


@pytest.mark.parametrize("name", HEADS)
def test_each_kind_of_head_is_recognised(name):
    head, activation, kind = HEADS[name]
    (output,) = signature_of(net(head())).outputs
    assert (output.activation, output.kind) == (activation, kind)


FIRSTS = {
    "nothing": (lambda: None, None),
    "augmentation only": (lambda: layers.RandomFlip(), None),
    "statistics never adapted": (lambda: layers.Normalization(), None),
    "rescaling": (lambda: layers.Rescaling(1 / 255), "0..255"),
    "after augmentation": (
        lambda: keras.Sequential([layers.RandomRotation(0.1), layers.Rescaling(1 / 127.5, -1)]),
        "0..255",
    ),
    "ops": (lambda: keras.applications.mobilenet_v2.preprocess_input, "0..255"),
    "caffe ops": (lambda: keras.applications.resnet50.preprocess_input, "0..255"),
    "lambda": (lambda: layers.Lambda(lambda x: x / 255), "0..255"),
    "statistics of 0..1": (lambda: layers.Normalization(mean=0.45, variance=0.05), "0..1"),
}


@pytest.mark.parametrize("name", FIRSTS)
def test_the_pixel_range_is_known_only_from_preprocessing(name):
    first, pixels = FIRSTS[name]
    signature = signature_of(net(first=first()))
    assert (signature.pixels, signature.pixels_known) == (pixels or "0..255", bool(pixels))
    assert pixels or "--pixels" in signature.pixels_notice


@pytest.mark.parametrize(("pixels", "mode"), [("-1..1", "tf"), ("torch",) * 2, ("caffe",) * 2])
def test_images_are_prepared_as_keras_applications_prepares_them(pixels, mode):
    expected = imagenet_utils.preprocess_input(IMAGES.astype("float32"), mode=mode)
    prepared = Signature("m", (8, 8, 3), "float32", (), pixels).prepare(IMAGES)
    np.testing.assert_allclose(prepared, expected, atol=1e-5)


def test_gray_and_channels_first_models_get_their_own_layout():
    gray = np.stack([Image.fromarray(image).convert("L") for image in IMAGES])
    layouts = {(8, 8): gray, (8, 8, 1): gray[..., None], (3, 8, 8): IMAGES.transpose(0, 3, 1, 2)}
    for shape, expected in layouts.items():
        np.testing.assert_allclose(
            Signature("m", shape, "uint8", ()).prepare(IMAGES), expected, 0, 1
        )
    with pytest.raises(UserError, match=r"\(8, 8, 5\)"):
        Signature("m", (8, 8, 5), "float32", ()).prepare(IMAGES)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8, width=32), min_size=1, max_size=5))
def test_class_logits_give_back_the_models_probabilities(values):
    logits = np.array([values], "float32")
    wanted = ops.softmax(logits if len(values) > 1 else np.array([[0, values[0]]], "float32"))
    for activation in ("logits", "softmax", "log_softmax") if values[1:] else ("logits", "sigmoid"):
        given_out = logits if activation == "logits" else getattr(ops, activation)(logits)
        found = Output("y", (len(values),), activation).class_logits(given_out)
        np.testing.assert_allclose(ops.softmax(found), wanted, atol=1e-5)


def test_several_outputs_keep_their_names_and_one_softmax_names_the_class():
    named = signature_of(net(lambda x: {"z": layers.Dense(5)(x), "a": layers.Dense(4)(x)}))
    assert [(o.name, o.units) for o in named.outputs] == [("a", 4), ("z", 5)]
    with pytest.raises(UserError, match=r'"a" of shape \(4,\)'):
        named.require_class_output()
    heads = layers.Dense(4, name="box"), layers.Dense(5, "softmax", name="kind")
    assert signature_of(net(lambda x: [head(x) for head in heads])).class_output.name == "kind"


@pytest.mark.parametrize("sequential", [False, True])
def test_metadata_and_a_new_size_keep_the_function_and_are_saved(sequential, tmp_path):
    base = net(layers.Dense(1, "sigmoid"), layers.Rescaling(1 / 255))
    images = keras.Input((8, 8, 3))
    model = (
        keras.Sequential([images, base]) if sequential else keras.Model(images, base(images / 2))
    )
    with_image_size(with_metadata(model, pixels="torch"), 12).save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    signature = signature_of(loaded)
    assert (signature.size, signature.pixels) == ((12, 12), "torch")
    flat = np.full((1, 12, 12, 3), 90, "float32")
    np.testing.assert_allclose(loaded(flat), model(flat[:, :8, :8]), atol=1e-6)
    assert signature_of(model).pixels == "0..255"


@pytest.mark.parametrize(
    ("output", "predicts", "is_assumed"),
    [
        (Output("y", (3,), "softmax"), "class", False),
        (Output("y", (3,), "logits"), "class", True),
        (Output("y", (1,), "sigmoid"), "class", True),
        (Output("y", (1,), "logits"), "value", True),
        (Output("y", (8, 8, 3), "softmax"), "mask", False),
        (Output("y", (8, 8, 1), "sigmoid"), "mask", True),
        (Output("y", (8, 8, 3), "logits"), "value", True),
    ],
)
def test_what_an_output_predicts_is_known_or_said_to_be_assumed(output, predicts, is_assumed):
    signature = Signature("m", (8, 8, 3), "float32", (output,))
    assert (output.predicts, output.is_assumed) == (predicts, is_assumed)
    assert ("--predicts" in (signature.predicts_notice or "")) == is_assumed
    values = signature.stating(predicts="value")
    assert values.outputs[0].predicts == "value"
    assert values.class_output is None and values.predicts_notice is None


def test_a_statement_that_the_shape_rules_out_is_refused():
    with pytest.raises(UserError, match=r"\(3,\).*cannot be a mask"):
        signature_of(net()).stating(predicts="mask")


def test_class_names_show_that_one_linear_unit_scores_a_class():
    (output,) = signature_of(with_metadata(net(layers.Dense(1)), class_names=["a", "b"])).outputs
    assert (output.predicts, output.is_assumed) == ("class", False)


def test_a_signature_survives_json_and_reads_that_of_earlier_releases():
    stated = {"class_names": ["a", "b", "c"], "resize": "squeeze", "white_level": 4095}
    signature = signature_of(net()).stating(pixels="torch", **stated)
    assert Signature.from_json(signature.to_json()) == signature
    earlier = Signature.from_json(
        """{"name": "m", "shape": [8, 8, 3], "dtype": "float32", "pixels": "0..1",
        "outputs": [{"name": "logits", "shape": [2], "activation": "logits"}],
        "pixels_known": true, "white_level": 1023, "crop_fraction": 0.9, "interpolation": "bicubic",
        "class_names": ["a", "b"], "batch_size": 1, "head": null, "of_a_later_release": 1}"""
    )
    assert earlier.preprocessing == Preprocessing(0.9, "bicubic", 1023, "crop")
    assert (earlier.classes, earlier.pixels, earlier.batch_size) == (("a", "b"), "0..1", 1)


def test_a_size_that_a_dense_layer_cannot_take_is_refused():
    model = keras.Sequential(
        [keras.Input((8, 8, 3)), layers.Flatten(), layers.Dense(2, name="top")]
    )
    with pytest.raises(UserError, match=r"top.*--image-size"):
        with_image_size(model, 12)
