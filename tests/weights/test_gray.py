"""Presets for gray images."""

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.graph.signature import signature_of
from parity import fixtures
from support import pixels

GRAY = pixels(2, 32)[..., :1]


def after_stem(model, images):
    """Without the edge, where the kernel overlaps the padding."""
    stem = keras.Model(model.input, model.get_layer("stem_bn").output)
    return stem(images).numpy()[:, 1:-1, 1:-1]


def test_a_gray_preset_has_a_stem_of_one_channel():
    model = sb.create_model("cifar_resnet20_s8u1", input_shape=(16, 24, 1))
    assert model.get_layer("stem_conv").kernel.shape == (3, 3, 1, 16)
    signature = signature_of(model)
    assert (signature.channels, signature.pixels, signature.pixels_known) == (1, "0..255", True)


@pytest.mark.parametrize("source", ["keras", "torch"])
def test_rgb_weights_do_the_same_with_gray_images(source):
    def build(channels):
        if source == "keras":
            return sb.create_model("cifar_resnet20", 10, (32, 32, channels), weights="cifar10")
        model = sb.create_model("cifar_resnet32", 10, (32, 32, channels))
        sb.load_torch_weights(model, fixtures.state_dict("cifar_resnet32"))
        return model

    expected = after_stem(build(3), np.repeat(GRAY, 3, -1))
    np.testing.assert_allclose(after_stem(build(1), GRAY), expected, atol=1e-4)


def test_a_stem_with_no_bn_refuses_rgb_weights():
    sb.register_family("bare", lambda x, _: keras.layers.Conv2D(4, 3, name="conv")(x), widths=[4])
    sb.create_model("bare").save("rgb.keras")
    with pytest.raises(sb.UserError, match="3 channels"):
        sb.create_model("bare", input_shape=(32, 32, 1), weights="rgb.keras")
