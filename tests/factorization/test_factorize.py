import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from architectures import ARCHITECTURES, CUSTOM_OBJECTS, TransformerBlock, causal_net, unet
from keras_sharedbasis.layers.private_api import all_layers
from support import CIFAR10_TEST, assert_same_weights, needs_shared, pixels, scramble

pytestmark = pytest.mark.filterwarnings("ignore:`build\\(\\)` was called on layer")


def size(model):
    return sb.profile(model).total_parameters


def bases_of(model):
    return {a.name: a for a in all_layers(model) if isinstance(a, sb.SharedBasis)}


def stack(*widths, size=8):
    convs = [layers.Conv2D(n, 3, padding="same", name=f"conv{i}") for i, n in enumerate(widths)]
    return keras.Sequential([keras.Input((size, size, 3)), *convs], name="mine")


def test_with_the_presets_ranks_a_resnet_has_the_presets_parameters():
    first_blocks = [f"stage{stage}_block1" for stage in (1, 2, 3)]
    shared = sb.factorize(sb.create_model("cifar_resnet32"), 1.0, 1 / 16, skip=first_blocks)
    assert sb.profile(shared) == sb.profile(sb.create_model("cifar_resnet32_s16u1"))
    assert list(sb.feature_extractor(shared).output) == ["stage1", "stage2", "stage3"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n == "volume" else [pytest.mark.slow]) for n in ARCHITECTURES],
)
def test_an_untrained_model_comes_out_smaller_learns_reloads_and_exports(name):
    build, task = ARCHITECTURES[name]
    model, (inputs, answers) = build(), task(np.random.default_rng(0))
    before, shared = model.get_weights(), sb.factorize(model)
    assert size(shared) < 0.9 * size(model) and sb.profile(shared).macs < sb.profile(model).macs
    first = {name: basis.kernel.numpy() for name, basis in bases_of(shared).items()}

    shared.compile(keras.optimizers.Adam(0.02), "binary_crossentropy", metrics=["accuracy"])
    history = shared.fit(
        tf.data.Dataset.from_tensors((inputs, answers)).repeat(60), verbose=0, shuffle=False
    )
    assert history.history["accuracy"][0] > 0.7
    assert np.mean((shared(inputs) > 0.5).numpy() == answers) > 0.95
    assert all(np.any(basis.kernel.numpy() != first[n]) for n, basis in bases_of(shared).items())
    assert float(sum(shared.losses)) == pytest.approx(float(sb.orthogonality_penalty(shared)))
    assert float(sum(shared.losses)) > 0
    assert_same_weights(model.get_weights(), before, 0)

    shared.save("shared.keras")
    loaded = keras.saving.load_model("shared.keras", CUSTOM_OBJECTS, compile=False)
    np.testing.assert_array_equal(loaded(inputs), shared(inputs))
    assert size(loaded) == size(shared)
    assert sb.export(loaded, "shared.tflite").largest_difference < 1e-3


@pytest.mark.parametrize("name", ["causal", "volume", "transformer"])
def test_share_takes_it_too(name):
    build, task = ARCHITECTURES[name]
    model, rng = scramble(build()), np.random.default_rng(0)
    for kernel in (w for w in model.weights if w.name == "kernel" and w.shape[-1] >= 8):
        filters = rng.normal(0, kernel.numpy().std(), (*kernel.shape[:-1], 2))
        kernel.assign(filters @ rng.normal(0, 0.7, (2, kernel.shape[-1])))
    inputs, _ = task(rng)
    shared = sb.share(model, inputs, 0.75)
    assert size(shared) <= 0.75 * size(model)
    np.testing.assert_allclose(shared(inputs), model(inputs), 0, 1e-3)


@st.composite
def repeated_layers(draw):
    """A function that makes layers of one kind, the shape of its input, and their full rank."""
    kind = draw(st.sampled_from(["Conv", "ConvTranspose", "SeparableConv", "Dense"]))
    axes = draw(st.integers(0 if kind == "Dense" else 1, 2 if kind == "SeparableConv" else 3))
    options = {"use_bias": draw(st.booleans()), "activation": draw(st.sampled_from([None, "tanh"]))}
    shape = (*[5] * axes, 4)
    if kind == "Dense":
        return lambda: layers.Dense(4, **options), shape, 4
    window = tuple(draw(st.integers(1, 3)) for _ in range(axes))
    paddings = ["same", "valid", "causal"] if (kind, axes) == ("Conv", 1) else ["same", "valid"]
    options["padding"] = draw(st.sampled_from(paddings))
    options["strides"] = draw(st.integers(1, 2))
    if kind == "Conv" and options["strides"] == 1 and axes < 3:
        options["dilation_rate"] = draw(st.integers(1, 2))
    if draw(st.booleans()) and kind == "Conv":
        options["kernel_regularizer"] = "l2"
    name = f"Conv{axes}DTranspose" if kind == "ConvTranspose" else f"{kind}{axes}D"
    full_rank = 4 if kind == "SeparableConv" else 4 * int(np.prod(window))
    return lambda: getattr(layers, name)(4, window, **options), shape, full_rank


@settings(max_examples=20)
@given(repeated_layers(), st.integers(0, 4), st.booleans(), st.booleans())
def test_at_full_rank_a_trained_model_keeps_its_function(made, unique, has_norm, is_calibrated):
    keras.utils.set_random_seed(0)
    make, shape, full_rank = made
    inputs = keras.Input(shape)
    branches = [make()(inputs), make()(keras.ops.relu(inputs))]
    if has_norm:
        branches[0] = layers.BatchNormalization()(branches[0])
    model = scramble(keras.Model(inputs, branches[0] * branches[1]))
    seen, unseen = np.random.default_rng(0).normal(size=(2, 16, *shape)).astype("float32")
    images = seen if is_calibrated else None
    shared = sb.factorize(model, full_rank - unique, unique, calibration_images=images)
    assert len(bases_of(shared)) == (full_rank > unique)
    np.testing.assert_allclose(shared(unseen), model(unseen), 0, 1e-4)
    assert float(sb.orthogonality_penalty(shared)) < 1e-8


@pytest.mark.parametrize("images", [None, pixels(16)], ids=["weights", "images"])
def test_a_basis_as_large_as_all_the_kernels_together_keeps_the_function(images):
    model = scramble(stack(16, 16, 16))
    for rank in (32, 40):
        shared = sb.factorize(model, rank, calibration_images=images)
        expected = model(pixels(seed=1))
        np.testing.assert_allclose(shared(pixels(seed=1)), expected, 0, 1e-4 * np.max(expected))


def test_a_calibrated_model_starts_its_training_from_the_function_that_it_has_at_inference():
    images = pixels(16)
    shared = sb.factorize(scramble(stack(16, 16, 16)), calibration_images=images)
    at_inference = shared(images)
    np.testing.assert_allclose(
        shared(images, training=True), at_inference, 0, 1e-2 * np.std(at_inference)
    )


@needs_shared
@pytest.mark.slow
def test_a_trained_network_keeps_much_of_its_accuracy_and_more_with_images():
    with np.load(CIFAR10_TEST) as data:
        images, labels = data["images"][:300].astype("float32"), data["labels"][:300]

    def top1(model):
        return np.mean(np.argmax(model(images[100:]), 1) == labels[100:])

    model = sb.create_model("cifar_resnet20", weights="cifar10")
    alone, calibrated = (
        top1(sb.factorize(model, 1.5, calibration_images=given)) for given in (None, images[:100])
    )
    assert 0.5 < alone < calibrated and calibrated > 0.8


def test_a_causal_network_stays_causal():
    shared, signal = sb.factorize(causal_net()), np.random.default_rng(0).normal(size=(2, 16, 2))
    changed = signal + (np.arange(16) >= 10)[:, None]
    assert np.any(shared(signal)[:, 10] != shared(changed)[:, 10])
    np.testing.assert_array_equal(shared(signal)[:, :10], shared(changed)[:, :10])


def test_the_printed_names_set_ranks_and_skip_groups(capsys):
    model = stack(8, 8, 16, 16, 16, 4, 4, 4)
    sb.factorize(model)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:4]]
    assert [row[:4] for row in rows] == [
        ["3x3_over_8", "8", "4", "0"],
        ["3x3_over_16", "16", "8", "0"],
        ["3x3_over_4", "4", "2", "0"],
    ]
    shared = sb.factorize(model, {"3x3_over_16": 5}, {"conv1": 0.25}, skip=["3x3_over_4", "conv3"])
    ranks = {a.name: (a.shared_rank, a.unique_rank) for a in shared.layers if hasattr(a, "unique")}
    assert ranks == {"conv1": (4, 2), "conv2": (4, 2), "conv4": (5, 0), "conv5": (5, 0)}
    assert "(skipped): conv3, conv6, conv7" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("widths", "options", "message"),
    [
        ((4, 8, 16), {}, 'no repeated layers .* "conv2"'),
        ((8, 8, 8), {"skip": "conv*"}, '"conv1", is left out: skipped'),
        ((8, 8, 8), {"shared_rank": 73}, '"conv1" .* only 72'),
        ((8, 8, 8), {"shared_rank": 70, "unique_rank": 3}, '"conv1" .* only 72'),
        ((8, 8, 8), {"shared_rank": 0}, '"conv1" .* no filters'),
        ((8, 8, 8), {"shared_rank": -1}, '"conv1" .* rank -1'),
        ((8, 8, 8), {"unique_rank": "half"}, '"conv1" .* rank .half.'),
        ((8, 8, 8), {"shared_rank": float("nan")}, '"conv1" .* rank nan'),
        ((8, 8, 8), {"shared_rank": {"3x3_over_9": 2}}, 'Did you mean "3x3_over_8"'),
        ((8, 8, 8), {"shared_rank": {"conv1": 2, "conv2": 3}}, '"conv2" rank 3'),
        ((8, 8, 8), {"skip": ["3x3_over_9"]}, 'no group "3x3_over_9"'),
        ((8, 8, 8), {"skip": ["cnov1"]}, 'Did you mean "conv1"'),
    ],
)
def test_what_cannot_be_done_gets_one_line_that_names_the_layer(widths, options, message):
    with pytest.raises(sb.UserError, match=message) as refusal:
        sb.factorize(stack(*widths), **options)
    assert "\n" not in str(refusal.value)


def test_a_model_of_any_size_or_with_several_inputs_is_taken():
    shared = sb.factorize(unet(size=None))
    assert shared(pixels(2, 12)).shape == (2, 12, 12, 1)

    inputs = {"left": keras.Input((6,), name="left"), "right": keras.Input((6,), name="right")}
    model = keras.Model(inputs, layers.Dense(8)(inputs["left"]) - layers.Dense(8)(inputs["right"]))
    values = {"left": np.ones((1, 6)), "right": np.arange(6.0)[None]}
    np.testing.assert_allclose(sb.factorize(model, 6)(values), model(values), 0, 1e-4)


def test_a_subclassed_model_shares_a_basis_and_keeps_its_dropout():
    class Mine(keras.Model):
        def __init__(self):
            super().__init__()
            self.hidden, self.dropout = [layers.Dense(8) for _ in range(3)], layers.Dropout(0.5)

        def call(self, x):
            for dense in self.hidden:
                x = tf.nn.tanh(dense(x))
            return self.dropout(x)

    model, x = Mine(), np.random.default_rng(0).normal(size=(16, 8)).astype("float32")
    expected, shared = model(x), sb.factorize(model, 1.0)
    assert list(bases_of(shared)) == ["basis_dense_over_8_to_8"]
    np.testing.assert_allclose(shared(x), expected, 0, 1e-4)
    assert 0.3 < np.mean(shared(x, training=True) == 0) < 0.7


@pytest.mark.parametrize("in_blocks", [False, True])
def test_padded_tokens_stay_masked(in_blocks):
    class Masked(TransformerBlock):
        def __init__(self):
            super().__init__()
            self.supports_masking = True

    tokens = keras.Input((None,), dtype="int32")
    x = layers.Embedding(10, 16, mask_zero=True)(tokens)
    for _ in range(2):
        x = Masked()(x) if in_blocks else layers.Dense(16, "tanh")(x)
    model = scramble(keras.Model(tokens, layers.GlobalAveragePooling1D()(x)))
    padded = np.array([[1, 2, 3, 0, 0]])
    full_ranks = {"1_over_16_to_32": 16, "1_over_32_to_16": 32} if in_blocks else 16
    np.testing.assert_allclose(sb.factorize(model, full_ranks)(padded), model(padded), 0, 1e-4)
    np.testing.assert_allclose(model(padded), model(padded[:, :3]), 0, 1e-5)


def test_frozen_layers_are_unfrozen_and_mixed_precision_is_kept(capsys):
    keras.config.set_dtype_policy("mixed_bfloat16")
    model = stack(8, 8, 8)
    keras.config.set_dtype_policy("float32")
    model.trainable = False
    shared = sb.factorize(model, skip="conv0")
    assert "unfrozen: conv2, conv1." in capsys.readouterr().out.replace(
        "conv1, conv2.", "conv2, conv1."
    )
    assert size(shared) - sb.profile(shared).parameters == model.get_layer("conv0").count_params()
    assert {a.dtype_policy.name for a in all_layers(shared) if a.weights} == {"mixed_bfloat16"}


def test_weights_that_are_not_finite_are_refused_and_an_overflow_makes_none():
    def model_with(gain):
        model = keras.Sequential(
            [keras.Input((8, 8, 3)), layers.Rescaling(1 / 255), stack(8, 8, 8)]
        )
        for conv in model.layers[-1].layers:
            conv.kernel.assign(conv.kernel * gain)
        return model

    with pytest.raises(sb.UserError, match=r'"conv1" has weights that are not finite'):
        sb.factorize(model_with(np.nan))
    assert all(np.isfinite(w).all() for w in sb.factorize(model_with(1e15)).get_weights())
