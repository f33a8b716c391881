from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

import keras_sharedbasis as sb
from keras_sharedbasis.analysis import ablation
from keras_sharedbasis.models.builder import build_network
from support import assert_same_weights, scramble, striped_images, tiny_net

LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)


def test_gradient_flow_records_the_true_gradient_and_disturbs_nothing():
    images, labels = striped_images(32)

    def train(*callbacks):
        keras.utils.set_random_seed(0)
        model = scramble(tiny_net())
        model.compile(sb.MomentumSGD(0.05), LOSS)
        model.fit(images, labels, 8, shuffle=False, verbose=0, callbacks=list(callbacks))
        return model

    flow = sb.GradientFlow(images, labels, every=3)
    model = train(flow)
    assert_same_weights(model.get_weights(), train().get_weights(), 0)
    with tf.GradientTape() as tape:
        loss = LOSS(labels, model(images, training=True)) + sb.orthogonality_penalty(model)
    gradient = np.abs(tape.gradient(loss, model.get_layer("basis").kernel))
    assert flow.steps == [1, 4]
    assert flow.mean["basis"][-1] == pytest.approx(gradient.mean(), rel=1e-4)
    assert flow.largest["basis"][-1] == pytest.approx(gradient.max(), rel=1e-4)


def test_similarity_is_the_absolute_cosine():
    model = tiny_net()
    kernel = model.get_layer("basis").kernel.numpy()
    kernel[..., 1] = -3 * kernel[..., 0]
    model.get_layer("basis").kernel.assign(kernel)
    model.get_layer("conv1").coefficients.assign(-2 * model.get_layer("conv0").coefficients)
    matrices = sb.cosine_similarities(model)["basis"]
    np.testing.assert_allclose(matrices["basis"][0], [1, 1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(np.diag(matrices["coefficients"], 16), 1, atol=1e-5)


def test_the_command_draws_a_models_similarities(cli, tiny_file):
    rows = cli("analyze", tiny_file, "--output", "similarity.png", "--json").json()
    assert [row["of"] for row in rows] == ["basis", "coefficients"]
    assert rows[0]["mean_similarity"] < 1e-5 < rows[1]["mean_similarity"]
    assert Path("similarity.png").stat().st_size > 5000


@pytest.mark.slow
def test_the_command_trains_the_four_panels(cli, stripes, monkeypatch):
    models = []

    def build_and_keep(*args, **options):
        models.append(build_network(*args, **options))
        return models[-1]

    monkeypatch.setattr(ablation, "build_network", build_and_keep)
    flags = ("--data", stripes, "--image-size", 8, "--output", "panels.png", "--json")
    rows = cli("analyze", "--model", "cifar_resnet20_s4u1", *flags).json()
    switches = [(row["basis_norm"], row["penalty"]) for row in rows]
    assert sorted(switches) == [(False, False), (False, True), (True, False), (True, True)]
    for row, model in zip(rows, models, strict=True):
        assert (model.get_layer("stage1_block2_conv1").norm is not None) == row["basis_norm"]
        assert (float(sb.orthogonality_penalty(model)) > 0) == row["penalty"]
        assert int(model.optimizer.iterations) == 4  # two epochs of two batches
        assert 0 < row["mean_gradient"] < row["largest_gradient"]
        cosines = [stage["basis"] for stage in sb.cosine_similarities(model).values()]
        between = [c[~np.eye(len(c), dtype=bool)].mean() for c in cosines]
        assert row["basis_similarity"] == pytest.approx(np.mean(between), abs=1e-5)
    cli("analyze", "--model", "resnet50_shared", *flags).assert_refused("no BN between")


def test_coefficients_on_different_bases_are_not_compared():
    x = keras.Input((5, 6))
    basis = sb.SharedBasis(4, name="basis")
    convs = [sb.CoefficientConv(3, basis_range=half) for half in ((0, 2), (2, 4))]
    model = keras.Model(x, [conv([x, basis(x)]) for conv in convs])
    for conv in convs:
        conv.coefficients.assign(np.ones((1, 2, 3)))
    matrix = sb.cosine_similarities(model)["basis"]["coefficients"]
    np.testing.assert_allclose(matrix, np.kron([[1, np.nan], [np.nan, 1]], np.ones((3, 3))), 1e-6)
    assert "coefficients: mean 1.000" in sb.plot_similarities(model).axes[1].get_title()
