import json
import math
import runpy
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.models.private_api import without_weights
from keras_sharedbasis.training.devices import Devices
from support import ROOT, few_photos, needs_shared, pixels, scramble, tiny_net

KINDS = ("faster_rcnn", "mask_rcnn", "retinanet")
PARAMETERS = {
    "resnet50": (41_753_056, 44_396_336, 37_968_692),
    "resnet50_shared": (36_702_688, 39_345_968, 32_918_324),
    "resnet50_shared_double": (34_458_080, 37_101_360, 30_673_716),
    "resnet101_shared": (45_667_808, 48_311_088, 41_883_444),
}


@pytest.mark.parametrize("backbone", PARAMETERS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_parameters_are_the_papers(kind, backbone):
    with without_weights():
        detector = sb.create_detector(kind, backbone)
    counts = [math.prod(v.shape) for v in detector.weights if not v.name.startswith("moving_")]
    assert sum(counts) == PARAMETERS[backbone][KINDS.index(kind)]
    if backbone == "resnet50":
        assert sum(counts) - sum(math.prod(v.shape) for v in detector.trainable_weights) == 225_344


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["maskrcnn"], 'Did you mean "mask_rcnn"'),
        (["retinanet", "cifar_resnet20"], "ImageNet ResNet"),
    ],
)
def test_a_bad_detector_is_explained(args, message):
    with pytest.raises(ValueError, match=message):
        sb.create_detector(*args)


@pytest.mark.parametrize(
    ("kind", "replicas"), [pytest.param("mask_rcnn", 2, marks=pytest.mark.slow), ("retinanet", 1)]
)
def test_stock_fit_lowers_the_loss_with_an_empty_image_in_the_batch(kind, replicas):
    with Devices(replicas).strategy.scope():
        detector = sb.create_detector(kind, "resnet18_s8u1", classes=2, image_size=64)
        detector.compile(sb.MomentumSGD(0.005))
    scramble(detector.backbone)
    targets = {
        "boxes": np.array([[[8, 8, 44, 50]], [[0, 0, 0, 0]]], "float32"),
        "labels": np.array([[1], [0]]),
        "masks": np.ones((2, 1, 8, 8), "uint8"),
    }
    losses = detector.fit(pixels(2, 60), targets, epochs=8, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    detector(pixels(1, 60))
    assert float(sum(detector.losses)) == pytest.approx(float(sb.orthogonality_penalty(detector)))
    assert float(sum(detector.losses)) > 0


def run_recipe(kind, monkeypatch):
    flags = (
        "--model resnet18_s8u1 --image-size 64 --batch-size 2 --epochs 1 --data data --output run"
    )
    monkeypatch.setattr(sys, "argv", [kind, *flags.split()])
    runpy.run_path(str(ROOT / "recipes" / f"coco_{kind}.py"), run_name="__main__")
    return json.loads(Path("run/metrics.json").read_text())


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["faster_rcnn", "retinanet"])
def test_the_recipe_runs_end_to_end(kind, monkeypatch):
    few_photos({555705, 331352, 153299})
    metrics = run_recipe(kind, monkeypatch)
    assert metrics["val_images"] == 3 and metrics["history"][0]["class_loss"] > 0


@pytest.mark.slow
@needs_shared
def test_evaluate_and_predict_agree_with_the_run_and_each_other(cli, monkeypatch):
    content = few_photos({555705, 331352, 153299})
    metrics = run_recipe("mask_rcnn", monkeypatch)
    figures = cli("evaluate", "run", "--data", "data", "--results", "found.json", "--json").json()
    assert figures.pop("split") == "val" and figures.pop("source").endswith("val.json")
    assert figures == pytest.approx({**{k: metrics.get(f"val_{k}", 0) for k in figures}})
    results = json.loads(Path("found.json").read_text())
    best = max((r for r in results if r["image_id"] == 331352), key=lambda r: r["score"])

    photo = "data/images/000000331352.jpg"
    (answer,) = cli("predict", "run", photo, "--output", "drawn", "--min-score", 0, "--json").json()
    x0, y0, x1, y1 = answer["detections"][0]["box"]
    np.testing.assert_allclose([x0, y0, x1 - x0, y1 - y0], best["bbox"], atol=0.05)
    names = {category["id"]: category["name"] for category in content["categories"]}
    assert answer["detections"][0]["label"] == names[best["category_id"]]
    assert answer["detections"][0]["mask"]["size"] == list(Image.open(photo).size[::-1])
    assert Image.open(answer["picture"]).size == Image.open(photo).size
    cli("export", "run", "--output", "m.tflite").assert_refused("holds a detector")


def test_a_classifier_is_a_backbone_and_the_detector_saves():
    classifier = sb.create_model("resnet18_s8u1", 2, (32, 32, 3), quick_start=True)
    detector = sb.create_detector("faster_rcnn", classifier, classes=2, image_size=64)
    with_metadata(detector, class_names=["a", "b"], white_level=4095).save("detector.keras")
    expected, loaded = detector(pixels(1, 50)), keras.saving.load_model("detector.keras")
    assert int(expected["count"][0]) > 0
    signature = signature_of(loaded)
    assert (signature.class_names, signature.white_level) == (("a", "b"), 4095)
    assert {o.name: o.shape for o in signature.outputs} == {
        key: tuple(value.shape[1:]) for key, value in expected.items()
    }
    for key, value in loaded(pixels(1, 50)).items():
        np.testing.assert_array_equal(value, expected[key])


def test_on_a_gpu_fit_does_not_give_a_detector_to_xla(monkeypatch):
    detector, classifier = sb.create_detector("retinanet", "resnet18", 1), tiny_net()
    gpu = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind=None: [gpu])
    for model in (detector, classifier):
        model.compile(sb.MomentumSGD(0.1))
    assert (detector.jit_compile, classifier.jit_compile) == (False, True)
