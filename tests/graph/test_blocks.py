import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.graph.blocks import patch
from keras_sharedbasis.graph.chain import Chain
from keras_sharedbasis.layers.private_api import all_layers
from support import assert_same_weights, pixels, scramble

IMAGES = pixels(4) / 255


class Block(layers.Layer):
    """TensorFlow ops, a weight of its own, and layers that are made late."""

    def __init__(self, taps_conv=False, **options):
        super().__init__(**options)
        self.taps_conv = taps_conv
        self.stack = keras.Sequential([layers.SeparableConv2D(3, 1), layers.BatchNormalization()])

    def build(self, shape):
        self.conv = layers.Conv2D(3, 3, padding="same", use_bias=False)
        self.norm = layers.BatchNormalization()
        self.gain = self.add_weight((), keras.initializers.Constant(0.7))

    def call(self, x, training=None):
        y = self.conv(x)
        z = tf.nn.relu(self.norm(y, training=training)) * self.gain
        return self.stack(z + y if self.taps_conv else z + x)


def around(*stack):
    return scramble(keras.Sequential([keras.Input((8, 8, 3)), *stack]))


def norms_in(model):
    return sum(isinstance(layer, layers.BatchNormalization) for layer in all_layers(model))


def test_macs_are_counted_at_any_depth_and_frozen_weights_in_the_total():
    model = around(
        Block(), layers.Reshape((64, 3)), layers.EinsumDense("abc,cde->abde", (64, 2, 5))
    )
    model.layers[0].trainable = False
    counts = sb.profile(model)
    assert counts.macs == 64 * (81 + 3 + 9 + 30)
    assert (counts.parameters, counts.total_parameters) == (30, 30 + 81 + 15 + 12 + 1)


@pytest.mark.parametrize("taps_conv", [False, True])
def test_fuse_folds_a_blocks_bn_unless_the_convolution_is_also_used_bare(taps_conv):
    model = around(Block(taps_conv), Block(taps_conv))
    before, fused = model.get_weights(), sb.fuse(model)
    assert norms_in(fused) == 2 * taps_conv and norms_in(model) == 4
    fused.save("fused.keras")
    for result in (fused, keras.saving.load_model("fused.keras", {"Block": Block})):
        np.testing.assert_allclose(result(IMAGES), model(IMAGES), 0, 1e-5)
    assert_same_weights(model.get_weights(), before, 0)


def patched_model(block):
    block(IMAGES)
    links = [layers.Dense(2), layers.Dense(3)]
    links[0].build((None, 3)), links[1].build((None, 2))
    return around(patch(block, [(block.conv, Chain(links))]))


def test_a_patched_block_trains_and_reloads_as_it_is():
    model = patched_model(Block())
    model.layers[0].block.stack.trainable = False
    model.compile("adam", "mse")
    model.train_on_batch(IMAGES, IMAGES)
    model.save("patched.keras")
    loaded = keras.saving.load_model("patched.keras", {"Block": Block})
    np.testing.assert_array_equal(loaded(IMAGES), model(IMAGES))
    assert sb.profile(loaded) == sb.profile(model)
    assert np.any(loaded.layers[0].block.norm.moving_mean.numpy())


def test_a_block_whose_class_now_makes_other_layers_is_refused():
    class Changed(Block):
        def build(self, shape):
            super().build(shape)
            self.conv = layers.Dense(3)

    patched_model(Block()).save("patched.keras")
    with pytest.raises((TypeError, ValueError), match="converted with other layers"):
        keras.saving.load_model("patched.keras", {"Block": Changed})


def test_a_saved_block_finds_its_layers_whatever_order_its_class_makes_them_in():
    class Reordered(Block):
        def build(self, shape):
            self.unused = layers.Dropout(0.1)
            self.norm = layers.BatchNormalization()
            self.conv = layers.Conv2D(3, 3, padding="same", use_bias=False)
            self.gain = self.add_weight((), "zeros")

    model = patched_model(Block())
    model.save("patched.keras")
    loaded = keras.saving.load_model("patched.keras", {"Block": Reordered})
    np.testing.assert_array_equal(loaded(IMAGES), model(IMAGES))


def test_edits_are_tried_without_tensor_float_32():
    class Rounding(Block):
        """Like a GPU's, its rounding depends on how the arithmetic is arranged."""

        def call(self, x):
            is_rounded = tf.config.experimental.tensor_float_32_execution_enabled()
            y = self.conv(x)
            return self.norm(y) * (1 + 1e-3 * is_rounded * self.conv.use_bias)

    assert tf.config.experimental.tensor_float_32_execution_enabled()
    assert norms_in(sb.fuse(around(Rounding()))) == 1  # that of the stack, which is never called
    assert tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.parametrize(
    "attention",
    [lambda: layers.MultiHeadAttention(4, 16), lambda: layers.GroupQueryAttention(16, 4, 4)],
)
def test_attention_is_counted_with_its_projections_and_its_two_products(attention):
    queries, values = keras.Input((64, 64)), keras.Input((32, 64))
    model = keras.Model([queries, values], attention()(value=values, query=queries))
    assert sb.profile(model).macs == 2 * (64 + 32) * 64**2 + 2 * 64 * 32 * 64


def test_a_block_with_no_config_runs_but_is_not_saved():
    model = patched_model(Block(taps_conv=object()))
    assert model(IMAGES).shape == IMAGES.shape
    with pytest.raises(ValueError, match="get_config"):
        model.save("patched.keras")


def test_fuse_keeps_layers_that_are_told_to_train_always():
    images = keras.Input((8, 8, 3))
    x = layers.BatchNormalization()(layers.Conv2D(3, 1)(images), training=True)
    model = keras.Model(images, layers.Dropout(0.5)(x, training=True))
    kinds = {type(layer) for layer in sb.fuse(model).layers}
    assert {layers.BatchNormalization, layers.Dropout} <= kinds
