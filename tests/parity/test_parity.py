"""Our networks and training against recordings of the authors' PyTorch code."""

import pytest

from parity import checks, fixtures
from support import CHECKPOINTS, CIFAR10_TEST, needs_shared

# A plain network, and one of each kind of shared block.
QUICK = {
    "cifar_densenet121_s16u1",
    "cifar_resnet32",
    "cifar_resnet32_s16u1_double",
    "cifar_resnet34_s32u0",
    "cifar_resnext50_s64u4",
    "mobilenetv2_shared_double",
    "resnet34_s48u1_double",
    "resnet50_shared_double",
}
TRAINED = [
    "cifar_resnet32_s8u1",
    *(
        pytest.param(name, marks=pytest.mark.slow)
        for name in (
            "cifar_resnet32_s16u1_double",
            "cifar_resnet56_s16u1",
            "cifar_resnet56_s16u1_double",
        )
    ),
]


def test_all_thirty_networks_are_recorded():
    assert len(fixtures.NAMES) == 30 and set(fixtures.NAMES) > QUICK


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in QUICK else [pytest.mark.slow]) for n in fixtures.NAMES],
)
def test_the_network_is_the_authors(name):
    checks.assert_matches_its_recording(name)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", TRAINED)
def test_the_checkpoint_makes_its_recorded_errors(name, cli):
    model = ("--model", name, "--weights", CHECKPOINTS / f"{name}.pth")
    metrics = cli("evaluate", *model, "--data", CIFAR10_TEST, "--json").json()
    assert metrics["images"] == 10_000
    assert abs(round(10_000 * (1 - metrics["top1"])) - checks.recorded(name)["test_errors"]) <= 2


@needs_shared
@pytest.mark.parametrize("name", TRAINED)
def test_six_steps_follow_pytorch(name):
    checks.assert_follows_six_steps(name)
