import dataclasses
import itertools
import types
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy.fusing import lower
from keras_sharedbasis.factorization import gradients
from keras_sharedbasis.factorization.initialization import assign_weights
from keras_sharedbasis.factorization.rescaling import rescale
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.sharing import distillation
from keras_sharedbasis.sharing.conversion import Conversion
from support import SHARED, assert_same_weights, hub_weights, needs_shared, pixels, scramble

IMAGES = pixels(40, 12)


def hand_built():
    """Strides, dilation, biases, activations, a nested model, and layers that cannot convert."""
    inner = keras.Sequential(
        [
            keras.Input((12, 12, 8)),
            layers.Conv2D(8, 3, padding="same", dilation_rate=2, activation="gelu", name="dilated"),
            layers.BatchNormalization(momentum=0.8),
            layers.Conv2D(8, 3, use_bias=False, name="valid"),
        ],
        name="inner",
    )
    images = keras.Input((12, 12, 3))
    x = inner(layers.Conv2D(8, 3, padding="same", name="stem")(images / 255))
    x = layers.DepthwiseConv2D(3, padding="same", name="depthwise")(x)
    x = layers.Conv2D(12, 3, 2, "same", activation="relu", name="strided")(x)
    x = layers.Dense(4, name="head")(layers.Flatten()(x))
    return scramble(keras.Model(images, x, name="mine"))


def with_a_hidden_basis(rank=4):
    model, rng = hand_built(), np.random.default_rng(0)
    hidden = rng.normal(0, 0.1, (3, 3, 8, rank))
    for conv in all_layers(model):
        if conv.name in ("dilated", "valid", "strided"):
            conv.kernel.assign(hidden @ rng.normal(0, 0.5, (rank, conv.filters)))
    return model, size(model) - 28 * 72 + rank * (72 + 28)


def size(model):
    return sb.profile(model).total_parameters


def test_a_budget_that_the_model_already_meets_gives_the_same_function():
    model = hand_built()
    shared = sb.share(model, IMAGES, size(model))
    assert shared is not model
    np.testing.assert_array_equal(shared(IMAGES), model(IMAGES))


def test_a_traced_calibration_gives_what_an_eager_one_does(monkeypatch):
    model = hand_built()
    eager = sb.share(model, IMAGES, 0.6)
    monkeypatch.setattr(gradients, "_MACS_WORTH_TRACING", 0)
    np.testing.assert_allclose(sb.share(model, IMAGES, 0.6)(IMAGES), eager(IMAGES), 0, 1e-4)


def stack_of_convolutions(use_bias=True):
    hidden = [layers.Conv2D(16, 3, padding="same", activation="relu") for _ in range(3)]
    last = layers.Conv2D(16, 3, padding="same", use_bias=use_bias)
    return keras.Sequential([keras.Input((12, 12, 3)), *hidden, last])


@pytest.mark.parametrize("use_bias", [True, False])
def test_rescaling_gives_each_output_its_spread_back(monkeypatch, use_bias):
    def spread(model):
        outputs = np.reshape(model(IMAGES), (-1, 16))
        return np.sqrt(np.mean(np.square(outputs - use_bias * outputs.mean(0)), 0))

    def spread_error(rescaler):
        monkeypatch.setattr("keras_sharedbasis.sharing.converter.rescale_if_better", rescaler)
        return np.abs(spread(conversion.within(0.4)[0]) / spread(model) - 1).mean()

    model = stack_of_convolutions(use_bias)
    conversion = Conversion(model, IMAGES)
    assert spread_error(lambda *arguments: rescale(*arguments[:4])) < 0.02
    assert spread_error(lambda *_: None) > 0.04


def test_rescaling_is_kept_only_if_it_helps(monkeypatch):
    def error_with(gain_in_the_fit, gain_in_rescaling):
        def assign_scaled(factorized, weights, gain=gain_in_the_fit):
            scaled = dataclasses.replace(weights, coefficients=gain * weights.coefficients)
            assign_weights(factorized, scaled)

        def rescale(graph, factorized, fitted, images):
            for weights in fitted:
                assign_scaled(factorized, weights, gain_in_rescaling)

        monkeypatch.setattr("keras_sharedbasis.sharing.converter.assign_weights", assign_scaled)
        monkeypatch.setattr("keras_sharedbasis.factorization.teacher.rescale", rescale)
        return conversion.within(0.25)[1].output_error

    conversion = Conversion(stack_of_convolutions(), IMAGES)
    assert error_with(1, 3) == error_with(3, 1) < error_with(3, 3)


def test_a_basis_that_the_layers_really_share_is_found():
    model, allowed = with_a_hidden_basis()
    conversion = Conversion(model, IMAGES)
    shared, _ = conversion.within(allowed)
    assert shared.get_layer("basis_3x3_over_8").rank == 4
    np.testing.assert_allclose(shared(IMAGES), model(IMAGES), 0, 1e-4)
    assert conversion.within(allowed, use_bases=False)[1].output_error > 1e-3


@pytest.mark.parametrize(
    "geometry",
    [
        {"kernel_size": 3, "strides": 2, "padding": "same"},
        {"kernel_size": (4, 3), "strides": (1, 2), "padding": "valid"},
        {"kernel_size": (3, 2), "dilation_rate": (2, 3), "padding": "same"},
    ],
)
def test_kernels_that_split_in_space_over_one_basis_are_recovered_exactly(geometry):
    rng, images = np.random.default_rng(0), keras.Input((12, 12, 3))
    x = layers.Conv2D(12, 1, name="stem")(images / 255)
    convs = [layers.Conv2D(12, use_bias=has_bias, **geometry) for has_bias in (True, False)]
    model = scramble(keras.Model(images, convs[0](x) * layers.BatchNormalization()(convs[1](x))))
    height, width = convs[0].kernel_size
    columns = rng.normal(0, 0.3, (height, 12, 3))
    for conv in convs:
        conv.kernel.assign(np.einsum("hcr,wrf->hwcf", columns, rng.normal(0, 0.3, (width, 3, 12))))
    allowed = size(model) - 2 * height * width * 144 + 36 * (height + 2 * width)
    shared = sb.share(model, IMAGES, allowed, skip="stem")
    (basis,) = (layer for layer in shared.layers if isinstance(layer, sb.SharedBasis))
    assert basis.kernel.shape == (height, 1, 12, 3)
    for result in (shared, sb.fuse(shared)):
        np.testing.assert_allclose(result(IMAGES), model(IMAGES), 0, 1e-3)


def test_any_reachable_budgets_are_met_and_mostly_spent():
    model = hand_built()
    conversion, whole = Conversion(model, IMAGES), sb.profile(model)
    fractions = st.one_of(st.none(), st.floats(0.25, 0.99))

    @settings(max_examples=10)
    @given(st.tuples(fractions, fractions).filter(any))
    def check(budgets):
        shared, report = conversion.within(budgets[0], max_macs=budgets[1])
        counts = sb.profile(shared)
        assert (counts.total_parameters, counts.macs) == (
            report.parameters_after,
            report.macs_after,
        )
        spent = np.divide([counts.total_parameters, counts.macs], [size(model), whole.macs])
        assert 0.8 < max(spent / [budget or 1 for budget in budgets]) <= 1
        assert float(sb.orthogonality_penalty(shared)) < 1e-8

    check()


@pytest.mark.parametrize("budget", ["max_parameters", "max_macs"])
def test_an_impossible_budget_is_refused_before_an_image_is_read_and_the_nearest_is_met(budget):
    batches = iter(np.split(IMAGES, 4))
    conversion = Conversion(hand_built(), batches)
    with pytest.raises(sb.UserError, match="smallest reachable size") as refusal:
        conversion.within(**{budget: 0.001})
    nearest = int(str(refusal.value).split("size is ")[1].split()[0].replace(",", ""))
    with pytest.raises(sb.UserError):
        conversion.within(**{budget: nearest - 1})
    assert len(next(batches)) == 10
    report = conversion.within(**{budget: nearest})[1]
    assert (report.macs_after if budget == "max_macs" else report.parameters_after) <= nearest


def test_ranks_fill_vectors_and_the_size_export_does_no_more_arithmetic():
    convs = [layers.Conv2D(64, 3, activation="relu", padding="same") for _ in range(4)]
    model = keras.Sequential([keras.Input((6, 6, 3)), *convs])
    shared = sb.share(model, pixels(40, 6), 0.5, max_macs=0.6)
    factors = [layer for layer in shared.layers if isinstance(layer, sb.CoefficientConv)]
    assert factors and all(c.unique_rank % 16 == c.shared_rank % 16 == 0 for c in factors)
    assert sb.profile(lower(shared, "size")).macs <= 0.6 * sb.profile(model).macs


def test_the_result_is_an_ordinary_model_and_the_original_is_untouched(capsys):
    model, allowed = with_a_hidden_basis()
    before = model.get_weights()
    model.trainable = False
    shared = sb.share(model, IMAGES, allowed - 300)
    printed = capsys.readouterr().out
    for words in (
        "3x3_over_8",
        "(depthwise or grouped): depthwise",
        "unfrozen",
        "MACs",
        "interval",
    ):
        assert words in printed

    shared.compile(sb.MomentumSGD(0.01), keras.losses.SparseCategoricalCrossentropy(True))
    losses = shared.fit(IMAGES, np.arange(40) % 4, epochs=5, verbose=0).history["loss"]
    assert losses[-1] < losses[0] and float(sb.orthogonality_penalty(shared)) > 0
    shared.save("shared.keras")
    for copy in (keras.saving.load_model("shared.keras"), sb.fuse(shared)):
        np.testing.assert_allclose(copy(IMAGES), shared(IMAGES), 0, 1e-4)
    assert sb.export(shared, "shared.tflite").largest_difference < 1e-3
    assert_same_weights(model.get_weights(), before, 0)
    assert not model.trainable_weights


def test_skipped_layers_keep_their_weights_through_distillation():
    model = hand_built()
    shared, report = Conversion(model, IMAGES, skip=["inner"]).within(0.7, distill_epochs=1)
    for layer in model.get_layer("inner").layers:
        assert_same_weights(shared.get_layer(layer.name).get_weights(), layer.get_weights(), 0)
        assert report.unconverted[layer.name] == "skipped"
    assert report.unconverted_parameters["skipped"] == size(model.get_layer("inner"))


def test_distillation_brings_the_outputs_nearer():
    conversion = Conversion(hand_built(), pixels(300, 12), skip=["head"])
    fitted, distilled = (conversion.within(0.6, distill_epochs=n)[1] for n in (0, 8))
    assert distilled.output_error < 0.9 * fitted.output_error
    assert distilled.distillation.steps == 8 * 27


def test_distillation_that_only_harms_keeps_the_first_state(monkeypatch):
    monkeypatch.setattr(distillation, "_LEARNING_RATE", 10.0)
    clock = types.SimpleNamespace(monotonic=itertools.count(step=0.1).__next__)
    # With more steps, the learning rate would back off until it helped.
    monkeypatch.setattr(distillation, "time", clock)
    conversion = Conversion(hand_built(), IMAGES)
    shared, report = conversion.within(0.6, distill_minutes=0.03)
    assert report.distillation.kept_step == 0 < report.distillation.steps
    assert_same_weights(shared.get_weights(), conversion.within(0.6)[0].get_weights(), 0)


def test_the_report_compares_with_the_users_own_model_on_held_out_images():
    model = hand_built()
    conversion = Conversion(model, pixels(100, 12))
    conversion.within(0.9)
    model.get_layer("head").kernel.assign(-model.get_layer("head").kernel)
    report = conversion.within(0.9)[1]
    low, high = report.agreement_interval
    assert report.held_out_images == 10 and report.output_error > 1
    assert low <= report.agreement < high < 0.7


@pytest.mark.parametrize(
    ("build", "images", "options", "message"),
    [
        (type("Mine", (keras.Model,), {}), IMAGES, {}, "not built"),
        (hand_built, pixels(4, 9), {}, r"\(12, 12, 3\)"),
        (hand_built, IMAGES * np.nan, {}, "NaN"),
        (hand_built, IMAGES, {"max_parameters": None}, "Give a budget"),
        (hand_built, IMAGES, {"max_macs": "half"}, "max_macs"),
        (hand_built, IMAGES, {"distill_minutes": -1}, "distill_minutes"),
        (hand_built, IMAGES, {"skip": ["stemm"]}, 'Did you mean "stem"'),
        (hand_built, IMAGES, {"skip": ["head"], "max_parameters": 0.2}, '"head" stays: skipped'),
    ],
)
def test_what_cannot_be_converted_is_explained(build, images, options, message):
    with pytest.raises(sb.UserError, match=message):
        sb.share(build(), images, **{"max_parameters": 0.5, **options})


def test_a_layer_that_no_gradient_reaches_is_not_taken_for_useless():
    images = keras.Input((12, 12, 3))
    x = layers.Lambda(tf.stop_gradient)(layers.Conv2D(16, 3, name="before")(images / 255))
    report = Conversion(keras.Model(images, layers.Conv2D(16, 3)(x)), IMAGES).within(0.7)[1]
    assert report.unconverted == {"before": "no gradient reaches it"}


def test_the_command_converts_a_model_that_then_trains_on_other_classes(cli, stripes):
    model, allowed = with_a_hidden_basis()
    model.save("mine.keras")
    files = ("mine.keras", "--data", stripes, "--output", "shared.keras")
    cli("share", *files).assert_refused("--max-macs")
    cli("share", *files, "--max-macs", 0.001).assert_refused("smallest reachable")
    flags = ("--max-parameters", allowed, "--skip", "stem", "head", "--json")
    report = cli("share", *files, *flags).json()
    assert report["parameters_after"] <= allowed and report["unconverted"]["head"] == "skipped"
    tuning = ("--data", stripes, "--augmentation", "none", "--epochs", 20, "--output", "run")
    assert "val_top1: 100.00%" in cli("train", "--weights", "shared.keras", *tuning).out

    before, after = (
        keras.saving.load_model(Path(file)) for file in ("shared.keras", "run/model.keras")
    )
    cosines = sb.cosine_similarities(after)["basis_3x3_over_8"]
    assert cosines["coefficients"].shape == (28, 28)
    np.testing.assert_allclose(cosines["basis"], np.eye(4), 0, 0.05)
    kernels = [m.get_layer("basis_3x3_over_8").kernel.numpy() for m in (before, after)]
    assert np.abs(kernels[0] - kernels[1]).max() > 1e-4


@needs_shared
@pytest.mark.slow
def test_a_trained_resnet18_keeps_its_answers_on_real_photos(cli):
    photos = SHARED / "data" / "coco_sample"
    weights = ("--model", "resnet18", "--weights", hub_weights("timm/resnet18.a1_in1k"))
    flags = ("--data", photos / "train2017", "--max-parameters", 10_500_000, "--output", "s.keras")
    assert cli("share", *weights, *flags).status == 0
    old, new = (
        cli("predict", *m, photos / "val2017", "--json").json() for m in (weights, ["s.keras"])
    )
    assert np.mean([a["label"] == b["label"] for a, b in zip(old, new, strict=True)]) >= 0.7
