import dataclasses

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.inference.comparison import (
    compare_outputs,
    output_distances,
    random_projection,
)
from keras_sharedbasis.inference.variation import variation_warning
from support import CIFAR10_TEST, needs_shared


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("float32")


def compare(activation, expected, found, batch_size=7):
    signature = Signature("net", (4,), "float32", (Output("y", expected.shape[1:], activation),))
    starts = range(0, len(expected), batch_size)
    pairs = ((expected[n : n + batch_size], found[n : n + batch_size]) for n in starts)
    return compare_outputs(signature, pairs)


def test_a_shift_of_all_logits_is_no_distance_and_no_direction():
    outputs, logits = (Output("y", (8,), "logits"),), tf.constant(noise(3, 8))
    np.testing.assert_allclose(output_distances(outputs, logits + 5, logits), 0, atol=1e-5)
    assert (output_distances(outputs, 2 * logits, logits).numpy() > 0.1).all()
    direction = random_projection(outputs, 0, tf.ones((3, 8)), tf.random.Generator.from_seed(0))
    np.testing.assert_allclose(direction.numpy().sum(1), 0, atol=1e-5)


def test_outputs_count_alike_whatever_their_scale():
    outputs = (Output("a", (4, 2), "logits"), Output("b", (4, 2), "logits"))
    old, new = tf.constant(noise(3, 4, 2)), tf.constant(noise(3, 4, 2, seed=1))
    np.testing.assert_allclose(
        output_distances(outputs, [new, 1000 * old], [old, 1000 * old]),
        output_distances(outputs, [old, 1000 * new], [old, 1000 * old]),
        rtol=1e-4,
    )


def test_classes_are_compared_by_agreement():
    expected = np.eye(4, dtype="float32")[np.arange(20) % 4]
    found = np.concatenate([expected[:15], np.roll(expected[15:], 1, 1)])
    comparison = compare("softmax", expected, found)
    assert (comparison.images, comparison.agreement) == (20, 0.75)
    assert comparison.largest_difference == 1
    assert str(comparison) == "top-1 agreement 75.0% (95% interval 53.1% to 88.8%)"
    assert comparison.warnings("The file", "Try again.") == [
        "warning: The file agrees with the original on only 75.0% of 20 images. Try again."
    ]
    assert not compare("softmax", expected, expected).warnings()


@pytest.mark.parametrize("form", ["sigmoid", "inverted", "softmax", "channels first", "integers"])
def test_a_large_background_does_not_hide_a_damaged_mask(form):
    expected = np.zeros((6, 20, 20), "int32")
    expected[np.arange(6), np.arange(6), :4] = 1
    found = expected * (np.arange(20) < 2)
    encode, activation = {
        "sigmoid": (lambda mask: mask[..., None].astype("float32"), "sigmoid"),
        "inverted": (lambda mask: 1 - mask[..., None].astype("float32"), "sigmoid"),
        "softmax": (lambda mask: np.eye(3, dtype="float32")[mask], "softmax"),
        "channels first": (lambda mask: np.moveaxis(np.eye(3)[mask], -1, 1), "softmax"),
        "integers": (lambda mask: mask, "integers"),
    }[form]
    comparison = compare(activation, encode(expected), encode(found))
    assert (comparison.agreement, comparison.outputs[0].overlap) == (None, 0.5)
    (warning,) = comparison.warnings()
    assert "overlap (IoU) of only 50.0%" in warning
    assert not compare(activation, encode(expected), encode(expected)).warnings()


@given(st.sampled_from([0, 10, 1000]), st.integers(1, 20))
def test_the_error_of_values_depends_on_no_offset_and_no_batch_size(offset, batch_size):
    values, error = noise(20, 3, 2), 0.5 * noise(20, 3, 2, seed=1)
    shifted = values + offset * noise(3, 2, seed=2)
    comparison = compare("logits", shifted, shifted + error, batch_size)
    right = np.sqrt(np.square(error).mean() / values.var(0).mean())
    assert comparison.outputs[0].error_to_spread == pytest.approx(right, rel=1e-3)
    relative = np.linalg.norm(error) / np.linalg.norm(shifted)
    assert comparison.output_error == pytest.approx(relative, rel=1e-3)
    assert "of the spread" in comparison.warnings()[0]


@pytest.mark.parametrize(
    ("activation", "outputs"),
    [
        ("softmax", special.softmax(noise(10, 3) + np.array([9, 0, 0]), -1)),
        ("sigmoid", special.expit(noise(10, 4, 4, 1) - 9)),
        ("logits", np.ones((10, 4, 2))),
    ],
)
def test_perfect_agreement_on_one_answer_is_warned_of(activation, outputs):
    (warning,) = compare(activation, outputs, outputs).warnings()
    assert "all 10 images the same answer" in warning


def test_one_linear_unit_is_a_value_and_also_a_logit_if_its_sign_varies():
    values = noise(20, 1)
    regressor = compare("logits", 35 + values, 36 + values)
    assert regressor.agreement is None and "spread" in str(regressor)
    (warning,) = regressor.warnings()
    assert "of the spread" in warning
    assert compare("logits", values, 1.01 * values).agreement == 1


def test_logits_that_are_stated_to_be_a_mask_are_compared_by_overlap():
    signature = Signature("net", (4,), "float32", (Output("y", (2, 2, 1), "logits", "mask"),))
    expected, found = np.reshape(
        [[1.0, 1, -1, -1, -1, -1, -1, -1], [1, *[-1] * 7]], (2, 2, 2, 2, 1)
    )
    assert compare_outputs(signature, [(expected, found)]).outputs[0].overlap == 0.5


def test_several_labels_are_compared_beyond_the_likeliest():
    expected = np.array([[0.9, 0.8, 0.1, 0.1, 0.1], [0.1, 0.1, 0.1, 0.8, 0.9]], "float32")
    comparison = compare("sigmoid", expected, np.where(expected == expected[0, 1], 0.4, expected))
    assert (comparison.agreement, comparison.outputs[0].overlap) == (1, 0.5)
    assert str(comparison).startswith("overlap (IoU) 50.0%, top-1 agreement 100.0%")
    assert "overlap" in comparison.warnings()[0]


def test_nan_is_never_a_good_result():
    expected = np.eye(3, dtype="float32")
    found = np.where(expected, np.nan, 0)  # argmax takes NaN for the largest
    assert "NaN" in compare("logits", expected, found).warnings()[0]


def test_the_poor_one_of_several_outputs_is_named():
    outputs = (Output("class", (3,), "softmax"), Output("depth", (4, 4, 1), "logits"))
    classes, depth = special.softmax(noise(10, 3), -1), noise(10, 4, 4, 1)
    signature = Signature("net", (4,), "float32", outputs)
    comparison = compare_outputs(signature, [([classes, depth], [classes, -depth])])
    assert comparison.agreement == 1
    (warning,) = comparison.warnings()
    assert '"depth"' in warning and '"class"' not in warning


def warning_for(inputs, **changes):
    signature = Signature("net", inputs.shape[1:], "float32", ())
    return variation_warning(inputs, dataclasses.replace(signature, **changes))


@pytest.fixture(scope="module")
def cifar():
    with np.load(CIFAR10_TEST) as stored:
        return stored["images"][:1000].astype("float32")


@needs_shared
def test_frames_from_fixed_cameras_are_warned_of(cifar):
    exposure = 10 * noise(60, 1, 1, 1)
    for image in cifar[:10]:
        assert "only 1" in warning_for(image + 5 * noise(60, 32, 32, 3) + exposure)
    assert "only 3" in warning_for(np.repeat(cifar[:3], 20, 0) + 2 * noise(60, 32, 32, 3))


@needs_shared
def test_ordinary_images_raise_no_alarm(cifar):
    for images in (*np.split(cifar[:100], 50), *np.split(cifar, 20), cifar / 5):
        assert warning_for(images) is None
    assert warning_for(cifar.mean(-1)) is None
    assert warning_for(cifar.transpose(0, 3, 1, 2) / 255, pixels="0..1") is None


@pytest.mark.parametrize("level", [0, 128])
@pytest.mark.parametrize("grain", [0, 2])
def test_blank_frames_are_warned_of(level, grain):
    assert "blank" in warning_for(level + grain * noise(20, 16, 16, 3))


def test_signals_and_tokens_are_warned_of_only_if_they_repeat():
    beats = 1013 + np.sin(np.arange(100) / 5)[:, None] + 0.1 * noise(30, 100, 20)
    tokens = np.random.default_rng(0).integers(0, 50, (30, 12))
    for inputs in (beats, beats[..., :1], tokens, noise(30, 6, 6, 6, 1)):
        assert warning_for(inputs, pixels_known=False) is None
        assert "only 1" in warning_for(inputs[[0] * 30], pixels_known=False)
