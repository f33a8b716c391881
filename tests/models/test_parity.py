"""Our networks and training against recordings of the authors' PyTorch code."""

import json
import runpy

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from support import CHECKPOINTS, CIFAR10_TEST, SHARED, needs_shared

pytestmark = needs_shared

NETWORKS = sorted(path.stem for path in SHARED.glob("parity/networks/*.npz"))
TRAINED = sorted(path.stem for path in CHECKPOINTS.glob("*.pth"))


def recorded(name):
    return json.loads((CHECKPOINTS / "expected.json").read_text())[name]


@pytest.mark.parametrize("name", NETWORKS)
def test_the_network_is_the_authors(name):
    fixtures = runpy.run_path(str(SHARED / "parity" / "fixtures.py"))
    expected, model = fixtures["expected"](name), sb.create_model(name)
    sb.load_torch_weights(model, fixtures["state_dict"](name))
    counts = sb.profile(model)
    assert (counts.parameters, counts.macs) == (expected["parameters"], expected["macs"])
    np.testing.assert_allclose(model(fixtures["images"](name)), expected["logits"], 0, 1e-3)
    for penalty in (sb.orthogonality_penalty(model), sum(model.losses)):
        assert float(penalty) == pytest.approx(expected["penalty"], rel=1e-4)


@pytest.mark.parametrize("name", TRAINED)
def test_the_checkpoint_makes_its_recorded_errors(name, cli):
    weights = CHECKPOINTS / f"{name}.pth"
    result = cli(
        "evaluate", "--model", name, "--weights", weights, "--data", CIFAR10_TEST, "--json"
    )
    figures = result.json()
    assert figures["images"] == 10_000
    assert abs(round(10_000 * (1 - figures["top1"])) - recorded(name)["test_errors"]) <= 2


@pytest.mark.parametrize("name", TRAINED)
def test_six_steps_follow_pytorch(name):
    model, expected = sb.create_model(name), recorded(name)["six_steps"]
    sb.load_torch_weights(model, CHECKPOINTS / f"{name}.pth")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(sb.MomentumSGD(0.02, momentum=0.9, weight_decay=0.02), loss)
    with np.load(CIFAR10_TEST) as data:
        images, labels = data["images"][:32], data["labels"][:32]
    losses = []
    for rate in [0.02] * 3 + [0.002] * 3:
        model.optimizer.learning_rate = rate
        model.reset_metrics()
        losses.append(model.train_on_batch(images, labels))
    np.testing.assert_allclose(losses, expected["losses"], 0, 1e-3)
    squares = sum(np.sum(v.numpy().astype("float64") ** 2) for v in model.trainable_weights)
    assert squares == pytest.approx(expected["sum_of_squares"], rel=1e-5)
    assert float(sb.orthogonality_penalty(model)) == pytest.approx(expected["penalty"], rel=2e-4)
