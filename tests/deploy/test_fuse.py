import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy.fusing import lower
from keras_sharedbasis.kernels.tensorflow import inference
from keras_sharedbasis.layers.private_api import all_layers
from support import FAMILY_SAMPLES, assert_same_weights, pixels, run_python, scramble, tiny_net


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


@pytest.mark.parametrize("dilation_rate", [1, 2])
@pytest.mark.parametrize("padding", ["symmetric", "same", "valid"])
def test_filters_past_a_whole_vector_are_split_off_with_the_same_outputs(padding, dilation_rate):
    images = keras.Input((7, 8, 64))
    conv = sb.CoefficientConv(64, 2, 1, padding, dilation_rate, name="conv")
    model = scramble(keras.Model(images, conv([images, sb.SharedBasis(32)(images)])))
    split, x = lower(model, "latency", may_split=True), tf.random.normal((2, 7, 8, 64))
    assert split.get_layer("conv_basis").filters == 32
    np.testing.assert_allclose(split(x), model(x), 0, 1e-4)


@pytest.mark.parametrize(
    ("count", "mixes_images", "is_in_parts"),
    [(24, False, True), (8, False, False), (17, False, False), (24, True, False)],
)
def test_a_large_batch_runs_in_parts_where_it_can(count, mixes_images, is_in_parts, monkeypatch):
    monkeypatch.setattr(inference, "_PART_PIXELS", 0)
    images = keras.Input((8, 8, 3))
    logits = tiny_net()(images - keras.ops.mean(images, 0) if mixes_images else images)
    model = scramble(keras.Model(images, {"logits": logits, "maps": layers.Conv2D(2, 3)(images)}))
    x = pixels(count)
    traced = tf.function(sb.fuse(model)).get_concrete_function(tf.TensorSpec(x.shape))
    assert any("While" in op.type for op in traced.graph.get_operations()) == is_in_parts
    for key, expected in model(x).items():
        np.testing.assert_allclose(traced(x)[key], expected, 0, 1e-3)


@pytest.mark.slow
def test_fault_a_grouped_convolution_cannot_take_its_bias_without_onednn():
    code = """
import keras, numpy as np, tensorflow as tf
import keras_sharedbasis as sb
x, kernel = tf.ones((1, 2, 2, 4)), np.ones((1, 1, 2, 4), "float32")
try:
    tf.function(lambda x: tf.nn.bias_add(tf.nn.conv2d(x, kernel, 1, "SAME"), [1.0] * 4))(x)
except tf.errors.OpError:
    print("refused")
conv = keras.layers.Conv2D(4, 1, groups=2, activation="relu")
model = keras.Sequential([keras.Input((2, 2, 4)), conv])
conv.set_weights([kernel, np.ones(4)])
print(np.unique(tf.function(sb.fuse(model))(x)))
"""
    out = run_python(code, env={"TF_ENABLE_ONEDNN_OPTS": "0", "CUDA_VISIBLE_DEVICES": ""})
    assert out.split() == ["refused", "[3.]"]


def test_a_nested_model_fuses_predicts_and_saves_and_the_original_is_untouched():
    stack = [keras.Input((8, 8, 3)), tiny_net(), layers.BatchNormalization(), layers.Dense(2)]
    model = scramble(keras.Sequential(stack))
    before, fused = model.get_weights(), sb.fuse(model)
    fused.save("fused.keras")
    loaded = keras.saving.load_model("fused.keras")
    np.testing.assert_allclose(loaded.predict(pixels(), verbose=0), model(pixels()), 0, 1e-5)
    assert not has_norms(fused) and not fused.trainable_weights and model.trainable
    assert_same_weights(model.get_weights(), before, 0)
