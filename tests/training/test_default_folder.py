from pathlib import Path

import keras_sharedbasis as sb
from keras_sharedbasis.config.default_folder import default_output
from keras_sharedbasis.config.run_folder import RunFolder

PLAIN = Path("runs/cifar_resnet20-cifar10")


def folder(**changes):
    return default_output(sb.TrainSettings("cifar_resnet20", "cifar10", **changes))


def test_seeds_and_variants_get_folders_of_their_own():
    assert folder() == folder(epochs=3, ortho_weight=10, replicas=2) == PLAIN
    name = folder(seed=1, ortho_weight=0, schedule="fast").name
    assert name == "cifar_resnet20-cifar10-fast-ortho_weight0-seed1"
    teachers = ("a/b", "a_b", "x" * 300 + "1", "x" * 300 + "2")
    variants = [{}, {"mixup": 0.2}, {"seed": 1}, {"seed": 10}, *({"teacher": t} for t in teachers)]
    folders = {folder(**variant) for variant in variants}
    assert len(folders) == len(variants)
    assert all(path.parent == PLAIN.parent and len(path.name) < 200 for path in folders)


def test_a_variant_that_was_started_in_the_plain_folder_stays_there():
    PLAIN.mkdir(parents=True)
    RunFolder(PLAIN).start({"seed": 1, "ortho_weight": 0.0, "schedule": "short"})
    assert folder(seed=1, ortho_weight=0) == PLAIN
    assert PLAIN not in (folder(seed=2, ortho_weight=0), folder(seed=1))
