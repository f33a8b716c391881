"""Checks of the layers that run under every backend."""

import warnings

import keras
import numpy as np
import pytest
from keras import ops

import keras_sharedbasis as sb
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.layers.batch_norm import BatchNorm
from support import scramble

# The spatial sizes of an input, and the options of a `CoefficientConv`.
SHARED = {
    "vectors": ((), {}),
    "causal": ((9,), {"padding": "causal", "dilation_rate": 2}),
    "volumes": ((4, 4, 5), {}),
    "dilated volumes": ((4, 4, 5), {"dilation_rate": 2}),
    "transposed 1-D": ((3,), {"transposed": True, "strides": 2}),
    "transposed 2-D": ((2, 3), {"transposed": True, "strides": (1, 2), "padding": "same"}),
    "transposed 3-D": ((2, 2, 2), {"transposed": True, "padding": "valid"}),
}


def by_loops(x, kernel, geometry):
    """Pads or crops by `margins`, so that those are tested too."""
    window, sizes = kernel.shape[:-2], x.shape[1:-1]
    margins = geometry.margins(sizes, window)
    if not geometry.transposed:
        x = np.pad(x, [(0, 0), *margins, (0, 0)])
    reaches = [(size - 1) * rate for size, rate in zip(window, geometry.dilation, strict=True)]
    axes = list(zip(x.shape[1:-1], reaches, geometry.strides, geometry.dilation, strict=True))
    if geometry.transposed:
        full = np.zeros((len(x), *(n * s + r + s for n, r, s, _ in axes), kernel.shape[-1]))
        for tap in np.ndindex(window):
            places = (
                slice(t * d, t * d + n * s, s) for t, (n, _, s, d) in zip(tap, axes, strict=True)
            )
            full[:, *places] += x @ kernel[tap]
        ends = ((n - 1) * s + r + 1 for n, r, s, _ in axes)
        return full[:, *(slice(m[0], end - m[1]) for m, end in zip(margins, ends, strict=True))]
    groups, total = x.shape[-1] // kernel.shape[-2], 0
    for tap in np.ndindex(window):
        places = (slice(t * d, t * d + n - r, s) for t, (n, r, s, d) in zip(tap, axes, strict=True))
        parts = np.split(x[:, *places], groups, -1), np.split(kernel[tap], groups, -1)
        total = total + np.concatenate([a @ b for a, b in zip(*parts, strict=True)], -1)
    return total


def one_layer_model(kind):
    """The model, its basis, its `CoefficientConv` and a batch."""
    sizes, options = SHARED[kind]
    inputs, basis, conv = (
        keras.Input((*sizes, 4)),
        sb.SharedBasis(3),
        sb.CoefficientConv(5, 1, **options),
    )
    model = scramble(keras.Model(inputs, conv([inputs, basis(inputs)])))
    return (
        model,
        basis,
        conv,
        np.random.default_rng(0).normal(size=(8, *sizes, 4)).astype("float32"),
    )


def assert_follows_its_formula(kind):
    model, basis, conv, x = one_layer_model(kind)
    kernel = np.concatenate([conv.unique.numpy(), basis.kernel.numpy()], -1)
    responses = by_loops(x, kernel, Geometry.of(conv))
    rows, (gamma, beta, *_) = responses.reshape(-1, 4), conv.norm.get_weights()
    normalised = (responses - rows.mean(0)) / np.sqrt(rows.var(0) + 1e-5) * gamma + beta
    expected = normalised @ conv.coefficients.numpy().reshape(4, 5)
    np.testing.assert_allclose(ops.convert_to_numpy(model(x, training=True)), expected, 0, 2e-4)


def assert_learns_saves_and_clones(kind, policy):
    keras.config.set_dtype_policy(policy)
    try:
        model, basis, _, x = one_layer_model(kind)
    finally:
        keras.config.set_dtype_policy("float32")
    assert keras.backend.standardize_dtype(model(x).dtype) == policy.removeprefix("mixed_")
    basis.ortho_weight, before = 0, basis.kernel.numpy().copy()
    model.compile(keras.optimizers.Adam(0.05), "mse", auto_scale_loss=False)
    losses = model.fit(x, np.ones((8, *model.output_shape[1:])), epochs=8, verbose=0).history[
        "loss"
    ]
    assert losses[-1] < 0.7 * losses[0] and np.abs(basis.kernel.numpy() - before).max() > 0.01
    model.save("model.keras")
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    expected = ops.convert_to_numpy(model(x))
    for copy in (clone, keras.saving.load_model("model.keras")):
        np.testing.assert_array_equal(ops.convert_to_numpy(copy(x)), expected)


def assert_ignores_masked_tokens():
    tokens = keras.Input((None,), dtype="int32")
    with warnings.catch_warnings(action="error", category=UserWarning):
        x = keras.layers.Embedding(9, 6, mask_zero=True)(tokens)
        x = BatchNorm()(sb.CoefficientConv(5)([x, sb.SharedBasis(3, 1)(x)]))
        model = scramble(keras.Model(tokens, keras.layers.GlobalAveragePooling1D()(x)))
    short = np.array([[1, 2, 3], [4, 5, 8]])
    padded = np.pad(short, [(0, 0), (0, 4)])
    outputs = (ops.convert_to_numpy(model(x, training=True)) for x in (padded, short))
    np.testing.assert_allclose(*outputs, atol=1e-4)


def doubled_basis_model():
    """Its loss is its penalty alone, which is `ortho_weight * 9 / 4`."""
    x, basis = keras.Input((6,)), sb.SharedBasis(4, ortho_weight=0)
    inner = keras.Model(x, sb.CoefficientConv(2)([x, basis(x)]))
    basis.kernel.assign(2 * basis.kernel)
    model = keras.Sequential([keras.Input((6,)), inner])
    model.compile(keras.optimizers.SGD(0.0), lambda _, y: 0 * y[:, 0])
    return model, basis


def assert_a_new_ortho_weight_takes_effect():
    (model, basis), weights, data = doubled_basis_model(), iter([4, 0, 8]), (np.eye(6), np.ones(6))
    change = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: setattr(basis, "ortho_weight", next(weights))
    )
    logs = model.fit(*data, validation_data=data, epochs=3, verbose=0, callbacks=[change]).history
    assert logs["loss"] == pytest.approx([0, 9, 0], rel=1e-4) == logs["val_loss"]
    assert model.evaluate(*data, verbose=0) == pytest.approx(18, rel=1e-4)
    assert basis.weights == [basis.kernel] and basis.get_config()["ortho_weight"] == 8
    with pytest.raises(sb.UserError, match="ortho_weight must be"):
        basis.ortho_weight = -1
