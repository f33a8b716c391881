import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

from keras_sharedbasis.graph.steps import Copier, Graph, as_functional, float32_copy
from keras_sharedbasis.layers.private_api import all_layers
from support import assert_same_weights, pixels, scramble

IMAGES = pixels(4) / 255


class Awkward(layers.Layer):
    """No config, no keyword arguments, and layers held in every way that Python allows."""

    def __init__(self, gain):
        super().__init__()
        self.gain = gain
        self.listed = [layers.Conv2D(3, 1, kernel_regularizer="l2"), layers.BatchNormalization()]
        self.named = {"drop": layers.Dropout(0.5)}
        self.stack = keras.Sequential([layers.Conv2D(3, 1, kernel_constraint="non_neg")])
        inner = keras.Input((None, None, 3))
        self.graph = keras.Model(inner, inner + layers.Conv2D(3, 1)(inner))
        self.closure = lambda x: self.listed[0](x)
        self.partial = functools.partial(self.scale, by=2.0)
        self.seen = keras.metrics.Mean()

    def build(self, shape):
        self.weight = self.add_weight((3,), "ones")

    def scale(self, x, by):
        return by * x * self.weight

    def call(self, x):
        x = self.named["drop"](self.listed[1](self.closure(x)))
        return tf.nn.tanh(self.partial(self.graph(self.stack(x)))) * self.gain


def around(*stack):
    return scramble(keras.Sequential([keras.Input((8, 8, 3)), *stack]))


def copied(model, **options):
    graph = Graph(model)
    return graph.rebuild(Copier(graph, **options), "copy")


def test_a_copy_behaves_as_the_original_and_trains_apart_from_it():
    model = around(layers.Lambda(lambda x: tf.square(x)), Awkward(0.3))
    before, expected = [v.numpy() for v in model.variables], model(IMAGES)
    copy = copied(model)
    np.testing.assert_array_equal(copy(IMAGES), expected)
    assert [v.path for v in copy.variables] == [v.path for v in model.variables]
    assert float(sum(copy.losses)) == float(sum(model.losses)) > 0

    copy.compile(keras.optimizers.SGD(0.1), "mse", run_eagerly=True)
    copy.train_on_batch(IMAGES, IMAGES)
    for new, old in zip(copy.weights, model.weights, strict=True):
        assert np.any(new.numpy() != old.numpy()), new.path
    assert copy.layers[-1].stack.layers[0].kernel.numpy().min() >= 0
    assert_same_weights([v.numpy() for v in model.variables], before, 0)
    np.testing.assert_array_equal(model(IMAGES), expected)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16", "float16"])
def test_a_twin_computes_in_float32_at_every_depth(policy):
    def build():
        return around(layers.Normalization(mean=0.4567, variance=0.123), Awkward(1.0))

    exact = build()
    keras.config.set_dtype_policy(policy)
    model = build()
    exact.set_weights(model.get_weights())
    twin = float32_copy(model)
    assert {layer.compute_dtype for layer in all_layers(twin)} == {"float32"}
    np.testing.assert_allclose(twin(IMAGES), exact(IMAGES), 0, 1e-6)
    np.testing.assert_array_equal(copied(model, float32=False)(IMAGES), model(IMAGES))


def test_outputs_keep_their_names_and_structure():
    images = keras.Input((8, 8, 3))
    nested = keras.Sequential([layers.Dense(2, name="box"), layers.Dense(2)], name="box")
    model = keras.Model(images, {"a": nested(images), "b": layers.Dense(1, name="kind")(images)})
    copy = copied(model)
    copy.save("copy.keras")
    for result in (copy, keras.saving.load_model("copy.keras")):
        assert result.output_names == ["box", "kind"]
        np.testing.assert_array_equal(result(IMAGES)["a"], model(IMAGES)["a"])


def test_a_nested_model_that_is_held_in_inference_mode_stays_so():
    images = keras.Input((8, 8, 3))
    model = keras.Model(images, around(layers.BatchNormalization())(images, training=False))
    if not np.array_equal(model(IMAGES, training=True), model(IMAGES)):
        pytest.skip(f"Keras {keras.__version__} itself does not hold it so")
    np.testing.assert_array_equal(copied(model)(IMAGES, training=True), model(IMAGES))


def test_a_nested_model_with_a_call_of_its_own_is_not_laid_flat():
    class Residual(keras.Sequential):
        def call(self, x):
            return x + super().call(x)

    model = around(Residual([keras.Input((8, 8, 3)), layers.Dense(3)]))
    np.testing.assert_array_equal(copied(model)(IMAGES), model(IMAGES))


@pytest.mark.parametrize("activation", [keras.ops.relu, tf.nn.relu])
def test_a_subclassed_model_becomes_a_graph(activation):
    class Mine(keras.Model):
        def __init__(self):
            super().__init__()
            self.dense = layers.Dense(2)

        def call(self, x):
            return activation(self.dense(x))

    model = Mine()
    model.compile("sgd", "mse", metrics=["mae"])
    model.fit(IMAGES, IMAGES[..., :2], verbose=0)
    np.testing.assert_array_equal(copied(as_functional(model))(IMAGES), model(IMAGES))
    assert not model.dense._inbound_nodes
