import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.config.settings import resolve
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.trainer import Trainer
from support import assert_same_weights, scramble, striped_images, tiny_net

SHAPES = st.sampled_from([(3, 3, 4, 6), (1, 1, 3, 8), (3, 3, 1, 16), (5, 4, 1), (3, 3, 3, 2, 4)])


def step(kernel, gradient, learning_rate):
    variable = keras.Variable(kernel.astype("float32"))
    sb.ConvMuon(learning_rate).apply([keras.ops.array(gradient, "float32")], [variable])
    return variable.numpy()


@given(shape=SHAPES, scale=st.sampled_from([1e-8, 1, 1e6]), seed=st.integers(0, 9))
def test_a_step_is_orthogonalised_whatever_the_gradients_size(shape, scale, seed):
    gradient = scale * np.random.default_rng(seed).normal(size=shape)
    moved = step(np.zeros(shape), gradient, 0.1).reshape(-1, shape[-1])
    u, _, v = np.linalg.svd(gradient.reshape(moved.shape), full_matrices=False)
    along = u.T @ moved @ v.T / -0.1
    np.testing.assert_allclose(along, np.diag(np.diag(along)), atol=1e-3)
    assert np.diag(along).min() > 0.65 and np.diag(along).max() < 1.21


@given(shape=SHAPES, size=st.floats(0.1, 10))
def test_a_kernel_grows_only_up_to_the_norm_of_orthonormal_filters(shape, size):
    orthonormal = keras.initializers.Orthogonal(seed=0)(shape).numpy()
    grown = step(size * orthonormal, -orthonormal, 2.0)
    assert np.linalg.norm(grown) == pytest.approx(max(size, 1) * np.linalg.norm(orthonormal), 1e-4)
    np.testing.assert_allclose(step(size * orthonormal, 0 * grown, 2.0), size * orthonormal, 1e-5)


def test_other_weights_follow_sgd():
    ours, expected = keras.Variable([[1.0, -2.0]]), keras.Variable([[1.0, -2.0]])
    muon, sgd = sb.ConvMuon(0.1, 0.7, 0.01, sgd_ratio=3), sb.MomentumSGD(0.3, 0.7, 0.01)
    for _ in range(3):
        muon.apply([keras.ops.sin(ours)], [ours])
        sgd.apply([keras.ops.sin(expected)], [expected])
    np.testing.assert_allclose(ours, expected, 1e-6)


@pytest.mark.parametrize(("unique_rank", "follows_sgd"), [(1, True), (7, True), (8, False)])
def test_a_few_unique_filters_follow_sgd(unique_rank, follows_sgd):
    layer = sb.CoefficientConv(4, unique_rank, kernel_size=3)
    layer.build((None, 4, 4, 2))
    before, gradient = layer.unique.numpy(), keras.ops.full(layer.unique.shape, 0.01)
    sb.ConvMuon(0.1, sgd_ratio=3).apply([gradient], [layer.unique])
    assert np.allclose(layer.unique.numpy(), before - 0.003, atol=1e-6) == follows_sgd


@pytest.mark.parametrize(("epochs", "expected"), [(1, 0.02), (20, 0.02), (80, 0.01)])
def test_a_longer_run_gets_a_lower_learning_rate(epochs, expected):
    settings = sb.TrainSettings("cifar_resnet20", "data", schedule="fast", epochs=epochs)
    assert resolve(settings, 45_000, replicas=1).learning_rate == pytest.approx(expected)


def test_fault_keras_muon_leaves_convolutions_to_adamw():
    kernel, gradient = keras.Variable(np.zeros((3, 3, 2, 2), "float32")), np.ones((3, 3, 2, 2))
    keras.optimizers.Muon(0.1).apply([keras.ops.array(gradient, "float32")], [kernel])
    np.testing.assert_allclose(kernel, -0.1 * gradient, 1e-3)


def test_in_stock_fit_the_penalty_acts_and_a_saved_model_goes_on_alike():
    model, data = scramble(tiny_net()), striped_images(96)
    before = float(sb.orthogonality_penalty(model))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    optimizer = sb.ConvMuon(sb.learning_rate_schedule("fast", 0.06, 40), sgd_ratio=1.5)
    model.compile(optimizer, loss, metrics=["accuracy"])
    history = model.fit(*data, batch_size=16, epochs=6, verbose=0).history
    assert history["accuracy"][-1] > 0.95 and sb.orthogonality_penalty(model) < before / 5
    model.save("model.keras")
    loaded = keras.saving.load_model("model.keras")
    for each in (model, loaded):
        each.train_on_batch(data[0][:16], data[1][:16])
    assert_same_weights(loaded.get_weights(), model.get_weights(), 1e-6)


def test_two_replicas_orthogonalise_the_summed_gradient(tiny_file, stripes):
    scramble(tiny_net()).save(tiny_file)
    settings = sb.TrainSettings(
        weights=tiny_file, data=stripes, epochs=1, batch_size=48, schedule="fast", sync_bn=True
    )
    trainers = [Trainer(Classification(settings, count), Devices(count)) for count in (1, 2)]
    for trainer in trainers:
        trainer.run()
    for variable in trainers[1].model.trainable_weights:  # or resuming would not be exact
        copies = trainers[1].devices.strategy.experimental_local_results(variable.value)
        np.testing.assert_array_equal(*copies)
    assert isinstance(trainers[0].optimizer, sb.ConvMuon)
    assert_same_weights(*(trainer.model.get_weights() for trainer in trainers), 1e-5)


def test_fast_has_the_batch_and_augmentation_of_short():
    fast, short = (
        resolve(sb.TrainSettings("cifar_resnet20", "data", schedule=name), 45_000, replicas=1)
        for name in ("fast", "short")
    )
    assert (fast.batch_size, fast.augmentation) == (short.batch_size, short.augmentation)
    assert (fast.optimizer, short.optimizer) == ("muon", "sgd")
