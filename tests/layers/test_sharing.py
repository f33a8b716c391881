"""The basis stays one variable, and its penalty counts once, whatever is done to the model."""

import json

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.layers.private_api import all_layers
from support import pixels, run_python, scramble, tiny_net


def plain():
    return tiny_net()


def preset():
    return sb.create_model("cifar_resnet20_s4u1_double", input_shape=(8, 8, 3))


def nested():
    images = keras.Input((8, 8, 3))
    return keras.Model(images, layers.Dense(2)(tiny_net()(images)))


def called_twice():
    backbone, images = tiny_net(), keras.Input((8, 8, 3))
    mirrored = keras.ops.flip(images, axis=2)
    return keras.Model(images, backbone(images) - backbone(mirrored))


def mixed_precision():
    keras.config.set_dtype_policy("mixed_bfloat16")
    model = tiny_net()
    keras.config.set_dtype_policy("float32")
    return model


def frozen():
    model = nested()
    model.get_layer("tiny").trainable = False
    return model


@keras.saving.register_keras_serializable(package="tests")
class Subclassed(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.stem, self.basis = layers.Conv2D(8, 1), sb.SharedBasis(4)
        self.convs = [sb.CoefficientConv(8, unique_rank=1) for _ in range(2)]

    def call(self, x):
        x = self.stem(x / 255)
        for conv in self.convs:
            x = conv([x, self.basis(x)])
        return keras.ops.mean(x, (1, 2))


def subclassed():
    model = Subclassed()
    model(pixels())
    return model


def by_keras_file(model):
    model.save("model.keras")
    return keras.saving.load_model("model.keras")


def by_clone(model):
    copy = keras.models.clone_model(model)
    copy(pixels())
    copy.set_weights(model.get_weights())
    return copy


def by_config_and_weights_file(model):
    copy = type(model).from_config(model.get_config())
    copy(pixels())
    model.save_weights("model.weights.h5")
    copy.load_weights("model.weights.h5")
    return copy


def bases(model):
    return [layer for layer in all_layers(model) if isinstance(layer, sb.SharedBasis)]


@pytest.mark.parametrize("copy_of", [by_keras_file, by_clone, by_config_and_weights_file])
@pytest.mark.parametrize(
    "build", [plain, preset, nested, called_twice, mixed_precision, frozen, subclassed]
)
def test_a_copy_keeps_the_basis_shared(build, copy_of):
    model = scramble(build())
    copy = copy_of(model)
    assert len(bases(copy)) == len(bases(model)) == (3 if build is preset else 1)
    assert [v.shape for v in copy.weights] == [v.shape for v in model.weights]
    np.testing.assert_array_equal(copy(pixels()), model(pixels()))
    penalty = float(sb.orthogonality_penalty(model))
    assert (penalty == 0) == (build is frozen)
    assert float(sum(copy.losses)) == pytest.approx(penalty, rel=1e-5)
    assert all(loss.dtype == tf.float32 for loss in copy.losses)


@pytest.mark.slow
def test_a_new_process_loads_the_model_after_importing_the_package():
    model = scramble(preset())
    model.save("model.keras")
    outputs, penalty = json.loads(
        run_python(
            "import keras_sharedbasis, keras, json, numpy\n"
            "model = keras.saving.load_model('model.keras')\n"
            "outputs = model(numpy.full((1, 8, 8, 3), 99.0)).numpy().tolist()\n"
            "print(json.dumps([outputs, float(sum(model.losses))]))"
        )
    )
    np.testing.assert_allclose(outputs, model(np.full((1, 8, 8, 3), 99.0)), atol=1e-6)
    assert penalty == pytest.approx(float(sb.orthogonality_penalty(model)), rel=1e-5)


@pytest.mark.parametrize("build", [called_twice, subclassed, mixed_precision])
def test_fit_adds_the_penalty_once(build):
    model = scramble(build())
    model.compile(sb.MomentumSGD(0.0), lambda _, outputs: 0 * keras.ops.sum(outputs, -1))
    history = model.fit(pixels(), np.zeros(4), epochs=2, verbose=0).history
    assert history["loss"] == pytest.approx([float(sb.orthogonality_penalty(model))] * 2, rel=1e-5)


def test_a_model_can_be_cut_at_a_middle_tensor():
    model = scramble(tiny_net())
    middle = model.get_layer("relu0").output
    front, back = keras.Model(model.input, middle), keras.Model(middle, model.output)
    np.testing.assert_allclose(back(front(pixels())), model(pixels()), atol=1e-6)


def test_the_gradient_of_a_basis_is_the_sum_over_untied_copies():
    x = tf.constant(pixels() / 255)
    convs = [sb.CoefficientConv(3, unique_rank=1, activation="tanh") for _ in range(3)]
    tied, *untied = (sb.SharedBasis(4, ortho_weight=0) for _ in range(4))
    for basis in (tied, *untied):
        basis(x)
        basis.kernel.assign(tied.kernel)

    def gradients(uses):
        with tf.GradientTape() as tape:
            y = x
            for conv, basis in zip(convs, uses, strict=True):
                y = conv([y, basis(y)], training=True)
            loss = tf.reduce_sum(y * x)
        return tape.gradient(loss, [basis.kernel for basis in uses])

    parts = gradients(untied)
    assert all(np.abs(part).max() > 0.1 for part in parts)
    np.testing.assert_allclose(gradients([tied] * 3)[0], sum(parts), atol=1e-4)
