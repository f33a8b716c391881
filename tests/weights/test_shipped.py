import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.config.shipped import shipped_models
from support import CIFAR10_TEST, ROOT, needs_shared

CLASSES = ["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"]
NAME = "cifar_resnet20"
FLAGS = ("--model", NAME, "--weights", "cifar10")


def reported_top1(name):
    [row] = [
        line.split("|")
        for line in (ROOT / "docs" / "results.md").read_text().splitlines()
        if line.startswith(f"| `{name}` |")
    ]
    return float(row[4].split()[0]) / 100


def stem(model):
    return model.get_layer("stem_conv").get_weights()[0]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_models())
def test_each_scores_what_the_docs_report(cli, name):
    flags = "--model", name, "--weights", "cifar10", "--data", CIFAR10_TEST, "--json"
    assert cli("evaluate", *flags).json()["top1"] == pytest.approx(reported_top1(name), abs=3e-4)


@needs_shared
@pytest.mark.parametrize("name", shipped_models())
def test_each_knows_its_classes_and_is_accurate(name):
    model, data = sb.create_model(name, weights="cifar10"), np.load(CIFAR10_TEST)
    assert list(model.get_layer("classifier").class_names) == CLASSES
    answers = np.argmax(model(data["images"][:200].astype("float32")), 1)
    assert np.mean(answers == data["labels"][:200]) > 0.85


def test_other_classes_or_no_top_keep_the_trained_body():
    trained = sb.create_model(NAME, weights="cifar10")
    other = sb.create_model(NAME, classes=3, weights="cifar10")
    body = sb.create_model(NAME, None, (None, None, 3), include_top=False, weights="cifar10")
    assert other.output_shape == (None, 3) and other.get_layer("classifier").class_names is None
    np.testing.assert_array_equal(stem(other), stem(trained))
    np.testing.assert_array_equal(stem(body), stem(trained))


def test_a_run_of_that_name_wins_and_a_folder_of_images_does_not():
    trained = stem(sb.create_model(NAME, weights="cifar10"))
    Path("cifar10/train/cat").mkdir(parents=True)
    np.testing.assert_array_equal(stem(sb.create_model(NAME, weights="cifar10")), trained)
    (own := sb.create_model(NAME)).save("cifar10/model.keras")
    np.testing.assert_array_equal(stem(sb.create_model(NAME, weights="cifar10")), stem(own))


def test_predict_names_the_classes(cli):
    Image.new("RGB", (40, 32), "skyblue").save("sky.png")
    by_flag = cli("predict", "sky.png", *FLAGS)
    assert any(name in by_flag.out for name in CLASSES)
    assert cli("predict", NAME, "sky.png", "--weights", "cifar10").out == by_flag.out


def test_training_starts_from_them_and_records_no_path_into_the_package(cli, stripes):
    flags = "--data", stripes, "--image-size", 8, "--epochs", 1, "--learning-rate", 0
    assert cli("train", *FLAGS, *flags, "--output", "run").status == 0
    assert json.loads(Path("run/config.json").read_text())["weights"] == "cifar10"
    started, trained = (sb.create_model(NAME, weights=w) for w in ("run", "cifar10"))
    np.testing.assert_array_equal(stem(started), stem(trained))


@pytest.mark.parametrize("command", [("train",), ("export", "--output", "m.tflite")])
@pytest.mark.parametrize("model", [(), ("--model", "resnet50")])
def test_a_network_that_has_none_is_told_which_have(cli, command, model):
    cli(*command, *model, "--weights", "cifar10").assert_refused(NAME, *model[1:])
