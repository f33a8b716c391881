"""The authors' checkpoint on CIFAR-10's images, laid out in ways that could mislead it."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from data_samples import put_table
from keras_sharedbasis.data.matching import label_for_model
from keras_sharedbasis.data.sources import open_split
from keras_sharedbasis.graph.signature import Output, Signature
from support import CHECKPOINTS, CIFAR10_TEST, needs_shared

pytestmark = needs_shared

TESTED, OTHERS = range(100), range(100, 200)


@pytest.fixture(scope="module")
def cifar():
    with np.load(CIFAR10_TEST) as data:
        return data["images"][:200], data["labels"][:200], data["classes"].tolist()


def save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


def class_folders(cifar, folder, indices=TESTED):
    images, labels, names = cifar
    for index in indices:
        save(images[index], Path(folder, names[labels[index]], f"{index}.png"))
    return folder


def splits_nested_twice(cifar):
    class_folders(cifar, "data/seg_train/seg_train", OTHERS)
    class_folders(cifar, "data/seg_test/seg_test")
    return "data"


def train_and_eval(cifar):
    class_folders(cifar, "data/train", OTHERS)
    class_folders(cifar, "data/eval")
    return "data"


def flat_folders_and_tables(cifar):
    images, labels, names = cifar
    for split, indices in (("train", OTHERS), ("test", TESTED)):
        rows = [(f"{number}.png", names[labels[i]]) for number, i in enumerate(indices)]
        put_table(f"data/{split}.csv", rows)
        for (file, _), index in zip(rows, indices, strict=True):  # both splits have these names
            save(images[index], Path("data", split, file))
    return "data"


def keras_npz(cifar):
    x, y = cifar[0], cifar[1][:, None]
    np.savez("data.npz", x_train=x[OTHERS], y_train=y[OTHERS], x_test=x[TESTED], y_test=y[TESTED])
    return "data.npz"


def npz_of_12_bits(cifar):
    images, labels, names = cifar
    deep = np.round(images[TESTED] * (4095 / 255)).astype("uint16")
    np.savez("data.npz", images=deep, labels=labels[TESTED], classes=names)
    return "data.npz"


@pytest.mark.parametrize(
    "write",
    [splits_nested_twice, train_and_eval, flat_folders_and_tables, keras_npz, npz_of_12_bits],
)
def test_each_layout_gives_the_very_images_and_labels_that_were_written(cifar, write):
    images, labels, names = cifar
    scores = Output("logits", (10,), "logits")
    signature = Signature("m", (32, 32, 3), "float32", (scores,), class_names=tuple(names))
    found = label_for_model(open_split(write(cifar), None, None)[1], signature)
    examples = [(found.labels[i], np.asarray(found.read(i)).tobytes()) for i in range(len(found))]
    assert sorted(examples) == sorted((labels[i], images[i].tobytes()) for i in TESTED)


def test_the_checkpoint_scores_a_competitions_download_and_refuses_renamed_classes(cifar, cli):
    model = ("--model", "cifar_resnet32_s8u1", "--weights", CHECKPOINTS / "cifar_resnet32_s8u1.pth")
    metrics = cli("evaluate", *model, "--data", flat_folders_and_tables(cifar), "--json").json()
    assert metrics["split"] == "test" and metrics["top1"] == pytest.approx(0.89)
    images, labels, names = cifar
    renamed = class_folders((images, labels, ["plane", "car", *names[2:]]), "renamed")
    result = cli("evaluate", *model, "--data", renamed)
    result.assert_refused("car, plane", "airplane, automobile")
