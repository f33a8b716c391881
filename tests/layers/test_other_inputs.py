"""The layers on vectors, tokens, sequences and volumes, and Keras's usual arguments."""

import keras
import layer_samples
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.layers.batch_norm import BatchNorm
from support import scramble


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("float32")


@pytest.mark.parametrize(
    ("sizes", "kind", "options"),
    [
        ((), "Dense", {}),
        ((9,), "Conv1D", {"padding": "causal", "dilation_rate": 2}),
        ((4, 5, 6), "Conv3D", {"padding": "same", "strides": 2}),
        ((4, 5), "Conv2DTranspose", {"padding": "same", "strides": 2}),
    ],
)
def test_it_is_the_keras_layer_of_the_multiplied_kernel_and_reloads(sizes, kind, options):
    x, inputs, transposed = noise(2, *sizes, 4), keras.Input((*sizes, 4)), "Transpose" in kind
    basis = sb.SharedBasis(3)
    conv = sb.CoefficientConv(5, 1, basis_norm=False, transposed=transposed, **options)
    model = scramble(keras.Model(inputs, conv([inputs, basis(inputs)])))
    assert conv.filter_shape == (*[3] * len(sizes), 4)
    assert conv.coefficients.shape == (*[1] * len(sizes), 4, 5)

    kernel = np.concatenate([conv.unique, basis.kernel], -1) @ np.reshape(conv.coefficients, (4, 5))
    window = {"kernel_size": 3} if sizes else {}
    stock = getattr(keras.layers, kind)(5, use_bias=False, **window, **options)
    stock.build(x.shape)
    stock.set_weights([np.swapaxes(kernel, -1, -2) if transposed else kernel])
    assert model.output_shape[1:] == stock(x).shape[1:]
    np.testing.assert_allclose(model(x), stock(x), atol=1e-4)
    model.save("model.keras")
    np.testing.assert_array_equal(keras.saving.load_model("model.keras")(x), model(x))


@pytest.mark.parametrize("shape", [(6, 16), (3, 5, 16), (2, 3, 4, 5, 3)])
def test_batch_norm_matches_keras_at_any_rank(shape):
    x, ours, stock = noise(*shape) + 1, BatchNorm(), keras.layers.BatchNormalization(epsilon=1e-5)
    np.testing.assert_allclose(ours(x, training=True), stock(x, training=True), atol=1e-4)
    unbiased = x.reshape(-1, shape[-1]).var(0, ddof=1)
    np.testing.assert_allclose(ours.moving_variance, 0.9 + 0.1 * unbiased, rtol=1e-5)


def test_padding_tokens_change_nothing_and_their_mask_is_passed_on():
    layer_samples.assert_ignores_masked_tokens()


@pytest.mark.parametrize("kind", layer_samples.SHARED)
def test_any_rank_gives_the_outputs_of_its_formula(kind):
    layer_samples.assert_follows_its_formula(kind)


@pytest.mark.parametrize(
    ("kind", "policy"),
    [
        ("vectors", "mixed_float16"),
        ("causal", "mixed_bfloat16"),
        ("volumes", "mixed_bfloat16"),
        ("dilated volumes", "mixed_float16"),
        ("transposed 2-D", "mixed_bfloat16"),
        ("transposed 3-D", "float32"),
    ],
)
def test_any_rank_learns_saves_and_clones(kind, policy):
    layer_samples.assert_learns_saves_and_clones(kind, policy)


def test_a_basis_that_knows_its_shape_ignores_its_input():
    basis = sb.SharedBasis(4, (3, 5), channels=6)
    words = keras.Input((), dtype="int32")
    model = keras.Model(words, basis(words))
    assert basis(noise(1, 2, 3, 4, 5, 6)).shape == (3, 5, 6, 4)
    model.save("model.keras")
    reloaded = keras.saving.load_model("model.keras")
    np.testing.assert_array_equal(reloaded(np.zeros(2, "int32")), basis.kernel)


def test_initialisers_regularisers_and_constraints_act_and_are_saved():
    inputs, l1 = keras.Input((2,)), keras.regularizers.L1
    basis = sb.SharedBasis(
        3,
        ortho_weight=0,
        kernel_initializer="ones",
        kernel_regularizer=l1(1),
        kernel_constraint="non_neg",
    )
    conv = sb.CoefficientConv(
        4,
        unique_rank=1,
        use_bias=True,
        basis_norm=False,
        kernel_initializer=keras.initializers.Constant(2),
        bias_initializer="ones",
        kernel_regularizer=l1(10),
        bias_regularizer=l1(100),
        activity_regularizer=l1(1000),
        kernel_constraint="non_neg",
        bias_constraint="non_neg",
    )
    keras.Model(inputs, conv([inputs, basis(inputs)])).save("model.keras")
    model = keras.models.clone_model(keras.saving.load_model("model.keras"))
    model.compile(keras.optimizers.SGD(1.0), lambda _, y: 0 * y[:, 0])
    loss = model.train_on_batch(np.zeros((1, 2)), np.zeros(1))
    assert loss == 6 + 10 * 2 * (2 + 16) + 100 * 4 + 1000 * 4
    assert not any(np.any(weight) for weight in model.get_weights())


@pytest.mark.parametrize(("asked", "actual"), [(5, 3), (3, 5), ((3, 1), 3)])
def test_a_kernel_size_that_is_not_the_basiss_is_refused(asked, actual):
    x = keras.Input((8, 8, 3))
    kernel = sb.SharedBasis(4, actual)(x)
    with pytest.raises(sb.UserError, match="Give the kernel_size to the SharedBasis"):
        sb.CoefficientConv(16, kernel_size=asked)([x, kernel])
    saved = sb.CoefficientConv.from_config({"filters": 16, "kernel_size": asked})
    for conv in (saved, sb.CoefficientConv(16), sb.CoefficientConv(16, kernel_size=actual)):
        conv([x, kernel])
        assert conv.kernel_size == (actual, actual)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: sb.SharedBasis(4, (3, 3))(x), "1 spatial axes"),
        (lambda x: sb.CoefficientConv(4, 1, strides=(2, 2))(x), "1 spatial axes"),
        (lambda x: sb.CoefficientConv(4, 1, padding="causal")(x[:, None]), "needs 1 spatial"),
        (lambda x: sb.SharedBasis(4)(x[:, None, None, None]), "at most 3"),
        (
            lambda x: sb.CoefficientConv(4, transposed=True)([x, sb.SharedBasis(4, groups=2)(x)]),
            "grouped",
        ),
    ],
)
def test_misuse_is_explained(misuse, message):
    with pytest.raises(sb.UserError, match=message):
        misuse(keras.Input((8, 6)))
