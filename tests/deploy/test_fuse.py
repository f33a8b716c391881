import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy.fusing import lower
from keras_sharedbasis.graph import all_layers
from support import FAMILY_SAMPLES, assert_same_weights, pixels, scramble, tiny_net


def has_norms(model):
    return any(isinstance(layer, layers.BatchNormalization) for layer in all_layers(model))


@pytest.mark.parametrize("name", FAMILY_SAMPLES)
def test_a_fused_family_has_the_same_logits_and_no_bn(name):
    model = scramble(sb.create_model(name, 5, (32, 32, 3)))
    fused, expected = sb.fuse(model), model(pixels(2, 32))
    assert not has_norms(fused)
    assert np.ptp(expected) > 0.01
    np.testing.assert_allclose(fused(pixels(2, 32)), expected, 0, 1e-3)


@settings(max_examples=20)
@given(
    filters=st.sampled_from([None, 4, 64]),
    unique_rank=st.integers(0, 2),
    steps=st.sampled_from([(1, 1), (2, 1), (1, 2)]),
    padding=st.sampled_from(["symmetric", "same", "valid"]),
    activation=st.sampled_from([None, "gelu"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    goal=st.sampled_from(["size", "latency"]),
)
def test_any_options_survive(filters, unique_rank, steps, padding, activation, flags, goal):
    use_bias, basis_norm, branches = flags
    conv = sb.CoefficientConv(
        filters, unique_rank, steps[0], padding, steps[1], activation, use_bias, basis_norm
    )
    images = keras.Input((8, 8, 3))
    x = conv([images, sb.SharedBasis(5)(images)])
    y = layers.ReLU(negative_slope=0.1 * use_bias)(layers.BatchNormalization()(x))
    model = scramble(keras.Model(images, x + y if branches else y))
    np.testing.assert_allclose(lower(model, goal)(pixels() / 255), model(pixels() / 255), 0, 1e-4)


def test_each_layer_takes_its_cheaper_form():
    def macs(name):
        return sb.profile(sb.fuse(sb.create_model(name))).macs

    assert macs("cifar_resnet20_s16u1") == macs("cifar_resnet20") > macs("cifar_resnet20_s4u1")


def test_a_nested_model_fuses_predicts_and_saves_and_the_original_is_untouched():
    stack = [keras.Input((8, 8, 3)), tiny_net(), layers.BatchNormalization(), layers.Dense(2)]
    model = scramble(keras.Sequential(stack))
    before, fused = model.get_weights(), sb.fuse(model)
    fused.save("fused.keras")
    loaded = keras.saving.load_model("fused.keras")
    np.testing.assert_allclose(loaded.predict(pixels(), verbose=0), model(pixels()), 0, 1e-5)
    assert not has_norms(fused) and not fused.trainable_weights and model.trainable
    assert_same_weights(model.get_weights(), before, 0)
