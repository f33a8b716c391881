"""Fusing and exporting layers of vectors, sequences and volumes, and transposed ones."""

import keras
import numpy as np
import pytest
from keras import layers
from layer_samples import SHARED

import keras_sharedbasis as sb
from keras_sharedbasis.deploy.fusing import lower
from keras_sharedbasis.layers.private_api import all_layers
from support import scramble

STOCK = {
    "Dense": ((5,), lambda: layers.Dense(6)),
    "Conv1D": ((9,), lambda: layers.Conv1D(6, 3, padding="causal", dilation_rate=2)),
    "Conv3D": ((4, 4, 4), lambda: layers.Conv3D(6, 3, 2, "same", use_bias=False)),
    "DepthwiseConv1D": ((9,), lambda: layers.DepthwiseConv1D(3, 2, "same", depth_multiplier=2)),
    "SeparableConv1D": ((9,), lambda: layers.SeparableConv1D(6, 3, dilation_rate=2)),
    "Conv2DTranspose": ((3, 3), lambda: layers.Conv2DTranspose(6, 3, 2, "same")),
}


class Block(keras.Layer):
    """A user's own layer, which calls its parts in turn."""

    def __init__(self, parts, basis=None):
        super().__init__()
        self.parts, self.basis = parts, basis

    def call(self, x):
        for part in self.parts:
            x = part([x, self.basis(x)] if isinstance(part, sb.CoefficientConv) else x)
        return x


def model_of(shape, parts, basis=None, in_block=False):
    inputs, block = keras.Input(shape), Block(parts, basis)
    return scramble(keras.Model(inputs, block(inputs) if in_block else block.call(inputs)))


def shared_model(kind, width, rank, depth, filters=True, in_block=False):
    sizes, options = SHARED[kind]
    parts = []
    for _ in range(depth):
        conv = sb.CoefficientConv(width if filters else None, int(filters), **options)
        parts += [conv, layers.BatchNormalization(), layers.ReLU()]
    return model_of((*sizes, width), parts, sb.SharedBasis(rank), in_block)


def assert_fused(fused, model):
    x = np.random.default_rng(0).normal(size=(2, *model.input_shape[1:])).astype("float32")
    assert not any(isinstance(layer, layers.BatchNormalization) for layer in all_layers(fused))
    assert np.ptp(model(x)) > 0.1
    np.testing.assert_allclose(fused(x), model(x), 1e-4, 1e-4)


@pytest.mark.parametrize("in_block", [False, True])
@pytest.mark.parametrize("kind", SHARED)
def test_a_shared_layer_fuses_for_either_goal(kind, in_block):
    model = shared_model(kind, 4, 3, 1, in_block=in_block)
    assert_fused(sb.fuse(model), model)
    assert_fused(lower(model, "size"), model)
    whole_kernel = shared_model(kind, 4, 4, 1, filters=False, in_block=in_block)
    assert_fused(lower(whole_kernel, "size"), whole_kernel)


@pytest.mark.parametrize("in_block", [False, True])
@pytest.mark.parametrize("kind", STOCK)
def test_a_stock_layer_takes_its_bn(kind, in_block):
    sizes, make = STOCK[kind]
    model = model_of((*sizes, 4), [make(), layers.BatchNormalization()], in_block=in_block)
    fused = sb.fuse(model)
    assert_fused(fused, model)
    assert len(fused.layers) == (3 if kind == "SeparableConv1D" and not in_block else 2)


@pytest.mark.filterwarnings("ignore:.*does not support masking")
@pytest.mark.parametrize("goal", ["size", "latency"])
@pytest.mark.parametrize("keeps_mask", [False, True])
def test_a_fused_model_keeps_and_loses_masks_where_the_model_does(keeps_mask, goal):
    middle = sb.CoefficientConv(4, 1) if keeps_mask else layers.Conv1D(4, 1)
    tokens = keras.Input((4,), dtype="int32")
    x = Block([layers.Embedding(9, 6, mask_zero=True), middle], sb.SharedBasis(3, 1)).call(tokens)
    model = scramble(keras.Model(tokens, layers.GlobalAveragePooling1D()(x)))
    x = np.array([[3, 4, 0, 0]])
    np.testing.assert_allclose(lower(model, goal)(x), model(x), 0, 1e-5)


def test_a_fused_transposed_model_saves():
    model = shared_model("transposed 1-D", 4, 3, 1)
    sb.fuse(model).save("fused.keras")
    assert_fused(keras.saving.load_model("fused.keras"), model)


@pytest.mark.parametrize("suffix", ["tflite", "onnx"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [(kind, {}) for kind in SHARED]
    + [("causal", {"in_block": True}), ("causal", {"in_block": True, "filters": False})],
)
def test_an_exported_file_holds_its_basis_once(kind, options, suffix):
    """`export` itself compares the file's outputs with the model's."""
    width, rank = (256, 256) if kind == "vectors" else (96, 96 if "filters" in options else 48)
    model = shared_model(kind, width, rank, 3, **options)
    report = sb.export(model, f"model.{suffix}", verbose=False)
    (basis,) = (layer for layer in all_layers(model) if isinstance(layer, sb.SharedBasis))
    assert report.bytes < 4 * (model.count_params() + 0.9 * basis.count_params())
