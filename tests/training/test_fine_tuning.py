"""`train --weights`, from the models that people bring."""

import json
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.config.settings import resolve
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.training import classification
from keras_sharedbasis.training.linear_probe import fit_head
from keras_sharedbasis.weights.transfer import adapt, is_backbone
from support import assert_same_weights, pixels, tiny_net, write_class_folders


def own_model(*head, shape=(8, 8, 3), scale=1 / 255):
    body = [layers.Rescaling(scale), layers.Conv2D(8, 3, activation="relu")]
    return keras.Sequential([keras.Input(shape), *body, *head], name="own")


def pool():
    return layers.GlobalAveragePooling2D()


def pooled(*head, **options):
    return own_model(pool(), *head, **options)


def convolution_head(classes):
    keep = layers.GlobalAveragePooling2D(keepdims=True)
    return own_model(keep, layers.Conv2D(classes, 1), layers.Flatten(), layers.Softmax())


def train(cli, model, *flags, names=("r", "g", "b")):
    model.save("own.keras")
    data = write_class_folders(Path("data"), names, each=12)
    flags = ("--data", data, "--epochs", 1, "--augmentation", "none", "--output", "run", *flags)
    result = cli("train", "--weights", "own.keras", *flags)
    assert result.status == 0, result.err
    metrics = json.loads(Path("run/metrics.json").read_text())
    return keras.saving.load_model("run/model.keras"), metrics, result.err


@pytest.mark.parametrize(("limit", "used"), [(4000, 32), (9, 9)])
def test_a_new_head_is_fitted_before_any_step(cli, monkeypatch, limit, used):
    monkeypatch.setattr(classification, "_MAX_PROBE_IMAGES", limit)
    _, metrics, said = train(cli, pooled(layers.Dense(7, "softmax")), "--learning-rate", 0)
    assert f"head on {used} images" in said
    assert metrics["val_top1"] == metrics["history"][0]["top1"] == 1


def test_a_wide_input_stays_wide_and_a_convolution_head_is_replaced(cli):
    keep = layers.GlobalAveragePooling2D(keepdims=True)
    model = own_model(keep, layers.Conv2D(5, 1), layers.Flatten(), shape=(8, 12, 3))
    trained, metrics, _ = train(cli, model)
    assert (trained.input_shape, trained.output_shape) == ((None, 8, 12, 3), (None, 3))
    assert metrics["val_top1"] == 1


def test_a_gray_binary_model_of_pixels_in_0_to_1_is_fed_as_it_was_trained(cli):
    model = pooled(layers.Dense(1, "sigmoid"), shape=(8, 8, 1), scale=1)
    flags = ("--pixels", "0..1", "--learning-rate", 0)
    Path("labels.txt").write_text("g\nr\n")  # so that its head is kept
    trained, metrics, _ = train(cli, model, *flags, names=("r", "g", None))
    signature = signature_of(trained)
    assert (signature.pixels, signature.classes) == ("0..1", ("g", "r"))
    x = pixels()[..., :1] / 255
    np.testing.assert_allclose(keras.ops.sigmoid(trained(x)), model(x), atol=1e-5)
    assert 0.3 < metrics["val_cross_entropy"] < 1.2  # on 0..255 it would be near 0, or far above


def channel_scores(order, head=None):
    """Its features are the image's mean colours, and it gives them as scores in this order."""
    head = head or layers.Dense(3, "softmax")
    model = keras.Sequential(
        [keras.Input((8, 8, 3)), layers.Rescaling(1 / 255), layers.GlobalAveragePooling2D(), head]
    )
    head.set_weights([20 * np.asarray(order, "float32"), np.zeros(head.units)])
    return model


BLUE_GREEN_RED = np.eye(3)[::-1]  # the order of the folders' names


def test_an_untrained_model_keeps_its_random_head(cli):
    model = tiny_net()
    trained, _, said = train(cli, model, "--learning-rate", 0)
    np.testing.assert_array_equal(trained.layers[-1].kernel, model.layers[-1].kernel)
    assert "anew" not in said


def test_an_unnamed_head_that_suits_the_classes_is_kept(cli):
    trained, _, said = train(cli, channel_scores(BLUE_GREEN_RED), "--learning-rate", 0)
    assert "100% of 32 training images right: keeping it" in said
    np.testing.assert_array_equal(trained.layers[-1].kernel, 20 * BLUE_GREEN_RED)


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: channel_scores(np.roll(BLUE_GREEN_RED, 1, 1)), ("r", "g", "b")),
        (lambda: channel_scores([[-1], [1], [0]], layers.Dense(1, "sigmoid")), ("r", "g", None)),
        (lambda: convolution_head(3), ("r", "g", "b")),
    ],
    ids=["dense", "one unit", "convolution"],
)
def test_an_unnamed_head_for_as_many_other_classes_is_fitted_anew(cli, build, names):
    _, metrics, said = train(cli, build(), "--learning-rate", 0, names=names)
    assert metrics["start_val_top1"] == metrics["val_top1"] == metrics["history"][0]["top1"] == 1
    assert "Before training, val_top1 is 100.00%" in said and "ended lower" not in said


@pytest.mark.parametrize("build", [own_model, pooled])
def test_a_backbone_keeps_all_its_layers_and_gets_a_head(cli, build):
    backbone = build()
    trained, metrics, _ = train(cli, backbone, "--learning-rate", 0)
    assert trained.output_shape == (None, 3) and metrics["val_top1"] == 1
    assert_same_weights(trained.get_weights()[:-2], backbone.get_weights(), 0)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pooled(layers.Dense(5, "relu")), True),
        (lambda: own_model(layers.Conv2D(5, 1), layers.BatchNormalization(), pool()), True),
        (lambda: own_model(layers.Conv2D(5, 6), layers.BatchNormalization(), pool()), True),
        (lambda: pooled(layers.Dense(5), layers.ReLU()), True),
        (lambda: own_model(layers.Conv2D(5, 1), pool()), False),
        (
            lambda: own_model(layers.Conv2D(5, 1, activation="relu"), pool(), layers.Softmax()),
            False,
        ),
        (lambda: pooled(layers.Dense(5), layers.BatchNormalization()), False),
    ],
)
def test_pooled_features_are_told_from_scores(build, expected):
    model = build()
    assert is_backbone(model, signature_of(model)) == expected


@pytest.mark.parametrize(
    ("build", "now", "earlier"),
    [
        (pooled, [(3, 3, 3, 8), (8, 3)], [(3, 3)]),
        (lambda: convolution_head(3), [(3, 3, 3, 8), (8, 3)], [(3, 3, 3, 8), (1, 1, 8, 3)]),
    ],
)
def test_a_run_of_an_earlier_release_resumes_with_the_head_that_it_had(
    stripes, build, now, earlier
):
    build().save("own.keras")
    settings = sb.TrainSettings(data=stripes, weights="own.keras")
    for stored, kernels in ((None, now), ({"format_version": 2}, earlier)):
        model = classification.Classification(settings, 1, stored).build_model()
        assert [tuple(weight.shape) for weight in model.weights if weight.ndim > 1] == kernels


@pytest.mark.parametrize("is_nested", [False, True])
def test_statistics_keep_up_in_a_short_run_whatever_their_momentum(cli, is_nested):
    norm = layers.BatchNormalization(momentum=0.999, moving_mean_initializer="ones")
    body = keras.Sequential([norm]) if is_nested else norm
    backbone = own_model(layers.Rescaling(0.0), body)
    trained, *_ = train(cli, backbone, "--batch-size", 4)
    (mean,) = (weight for weight in trained.weights if weight.name == "moving_mean")
    np.testing.assert_allclose(mean.numpy(), 0.9**8, rtol=1e-5)


def test_a_run_that_ends_lower_than_it_started_says_so(cli):
    # Weight decay this strong turns the head around in one step.
    flags = ("--learning-rate", 1, "--weight-decay", 2, "--schedule", "paper")
    _, metrics, said = train(cli, channel_scores(BLUE_GREEN_RED), *flags)
    assert metrics["val_top1"] < metrics["start_val_top1"] == 1
    assert "warning: Training ended lower than it started" in said


@pytest.mark.parametrize("flags", [(), ("--resize", "squeeze")])
def test_the_resizing_is_stated_or_said_to_be_assumed_and_the_run_records_it(cli, flags):
    trained, _, said = train(cli, pooled(layers.Dense(3), shape=(8, 12, 3)), *flags)
    assert ("assuming a centre crop" in said) == (not flags)
    assert signature_of(trained).preprocessing.resize == ("squeeze" if flags else "crop")


def test_an_unknown_range_of_pixels_is_said(cli):
    assert "--pixels" in train(cli, pooled(layers.Dense(3), scale=1))[2]


@pytest.mark.parametrize(
    "build",
    [
        lambda: pooled(layers.Dense(3, "softmax")),
        lambda: pooled(layers.Dense(3), layers.Rescaling(30.0)),
        lambda: pooled(layers.Dense(3), layers.Rescaling(1.001)),
        lambda: pooled(layers.Dense(3, "tanh")),
        lambda: convolution_head(3),
    ],
)
def test_a_kept_head_keeps_the_models_answers(build):
    def probabilities(model):
        return keras.ops.softmax(signature_of(model).class_logits(model(pixels())))

    model = build()
    np.testing.assert_allclose(probabilities(adapt(model, None)), probabilities(model), atol=1e-6)


def test_a_model_with_several_outputs_is_refused(cli, stripes):
    net = tiny_net()
    keras.Model(net.input, [net.output, net.get_layer("relu0").output]).save("two.keras")
    cli("train", "--weights", "two.keras", "--data", stripes).assert_refused("logits, relu0")


@pytest.mark.parametrize(
    ("given_settings", "optimizer"),
    [
        ({}, "adamw"),
        ({"learning_rate": 0.05}, "sgd"),
        ({"weight_decay": 1e-4}, "sgd"),
        ({"learning_rate": 1e-3, "optimizer": "adamw"}, "adamw"),
    ],
)
def test_a_rate_or_a_decay_alone_still_means_sgd(given_settings, optimizer):
    settings = sb.TrainSettings("resnet18", "data", weights="w.pth", **given_settings)
    assert resolve(settings, 1000, replicas=1).optimizer == optimizer


@given(st.integers(2, 5), st.floats(1e-3, 1e3), st.floats(-50, 50), st.integers(0, 99))
def test_the_probe_separates_classes_at_any_scale_and_leaves_out_an_absent_one(
    classes, scale, offset, seed
):
    labels = np.arange(20 * classes) % classes
    noise = np.random.default_rng(seed).normal(0, 0.1, (len(labels), 6))
    features = scale * (np.eye(6)[labels] + noise + offset)
    kernel, bias = fit_head(features, labels + 1, classes + 1, use_bias=True)
    np.testing.assert_array_equal((features @ kernel + bias).argmax(1), labels + 1)


def test_features_that_never_vary_leave_the_head_as_it_is():
    assert fit_head(np.ones((4, 3)), np.arange(4) % 2, 2, use_bias=True) is None
