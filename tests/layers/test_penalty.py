import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from layer_samples import assert_a_new_ortho_weight_takes_effect, doubled_basis_model

import keras_sharedbasis as sb
from keras_sharedbasis.layers.private_api import PenalizedLayer
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.precision import set_training_mode
from support import pixels, scramble, striped_images, tiny_net


def gram_distance(kernel):
    rows = kernel.reshape(-1, kernel.shape[-1]).T.astype("float64")
    return np.mean((rows @ rows.T - np.eye(len(rows))) ** 2)


@given(rank=st.integers(1, 40), channels=st.integers(1, 6), size=st.sampled_from([1, 3]))
def test_the_penalty_is_the_mean_squared_distance_of_the_gram_from_identity(rank, channels, size):
    basis = sb.SharedBasis(rank, size, ortho_weight=3)
    basis(np.zeros((1, 4, 4, channels)))
    basis.kernel.assign(np.random.default_rng(rank).normal(size=basis.kernel.shape))
    expected = 3 * gram_distance(basis.kernel.numpy())
    assert float(sb.orthogonality_penalty(basis)) == pytest.approx(expected, rel=1e-4)


def test_training_with_the_penalty_keeps_the_gram_nearer_to_identity():
    def distance_after_training(ortho_weight):
        keras.utils.set_random_seed(0)
        model = tiny_net(ortho_weight)
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        model.compile(sb.MomentumSGD(0.05, weight_decay=5e-3), loss)
        model.fit(*striped_images(96), batch_size=8, epochs=6, verbose=0)
        return gram_distance(model.get_layer("basis").kernel.numpy())

    assert distance_after_training(10) < distance_after_training(0) / 10


def penalties_seen_by_two_replicas():
    strategy = Devices(2).strategy
    with strategy.scope():
        model = tiny_net()
    set_training_mode(scramble(model), "float32", sync_bn=True)

    def gradient_size():
        with tf.GradientTape() as tape:
            model(tf.constant(pixels()), training=True)
            penalty = tf.add_n([0.0, *model.losses])
        kernel = model.get_layer("basis").kernel.value
        return tf.norm(tape.gradient(penalty, kernel, unconnected_gradients="zero"))

    sizes = tf.function(lambda: strategy.run(gradient_size), autograph=False)()
    return [float(size) for size in sizes.values]


def test_each_replica_keeps_its_own_penalty_under_synchronised_bn():
    first, second = penalties_seen_by_two_replicas()
    assert first == pytest.approx(second) and first > 0


def test_fault_keras_shares_one_list_of_losses_between_replicas(monkeypatch):
    monkeypatch.delattr(PenalizedLayer, "_losses")
    assert min(penalties_seen_by_two_replicas()) == 0


def test_a_new_ortho_weight_takes_effect_in_a_running_fit_and_is_no_weight():
    assert_a_new_ortho_weight_takes_effect()


def test_fault_a_compiled_step_keeps_the_ortho_weight_that_it_was_traced_with(monkeypatch):
    monkeypatch.setattr(PenalizedLayer, "retrace_compiled_steps", lambda layer: None)
    model, basis = doubled_basis_model()
    model.test_on_batch(np.eye(6), np.ones(6))
    basis.ortho_weight = 4
    assert model.test_on_batch(np.eye(6), np.ones(6)) == 0


def test_a_basis_is_found_inside_a_custom_layer_of_a_nested_model():
    class Block(keras.Layer):
        def build(self, shape):
            self.parts = {"basis": sb.SharedBasis(4, 1), "conv": sb.CoefficientConv(6)}

        def call(self, x):
            return self.parts["conv"]([x, self.parts["basis"](x)])

    block = Block()
    model = scramble(keras.Sequential([keras.Input((5, 6)), keras.Sequential([block])]))
    expected = 10 * gram_distance(block.parts["basis"].kernel.numpy())
    assert float(sb.orthogonality_penalty(model)) == pytest.approx(expected, rel=1e-4)
    assert expected > 0.01
