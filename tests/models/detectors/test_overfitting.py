import json
from pathlib import Path

import keras
import pytest
import tensorflow as tf
from PIL import Image, ImageDraw

import keras_sharedbasis as sb
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.pipeline.batches import evaluation_batches
from keras_sharedbasis.models.detectors.detector import detector_inputs
from support import SHARED, few_photos, hub_weights, needs_shared

TWO_PHOTOS = {555705, 297343}  # two cats, and a stop sign
FOUR_PHOTOS = {*TWO_PHOTOS, 85329, 403817}  # also a person with a tie, and a cat by a laptop


def two_drawings():
    """A COCO folder of two pictures, each with a red square and a blue triangle."""
    categories = [{"id": 1, "name": "square"}, {"id": 2, "name": "triangle"}]
    content = {"images": [], "annotations": [], "categories": categories}
    Path("data/images").mkdir(parents=True)
    for number, corners in enumerate([[(2, 4), (32, 30)], [(30, 2), (3, 33)]]):
        image, side = Image.new("RGB", (64, 64), "beige"), 28
        for category, colour, (x, y) in zip((1, 2), ("red", "blue"), corners, strict=True):
            outline = [x, y, x + side, y, x + side, y + side]
            if category == 1:
                outline += [x, y + side]
            ImageDraw.Draw(image).polygon(outline, colour)
            names = {"id": 2 * number + category, "image_id": number, "category_id": category}
            shape = {"bbox": [x, y, side, side], "segmentation": [outline]}
            content["annotations"].append(names | shape)
        image.save(f"data/images/{number}.png")
        entry = {"id": number, "file_name": f"{number}.png", "width": 64, "height": 64}
        content["images"].append(entry)
    for split in ("train", "val"):
        Path(f"data/{split}.json").write_text(json.dumps(content))


def long(kind, steps):
    """One image a step: for the same work, more updates fit the small objects better."""
    if not SHARED.is_dir():
        return pytest.param(kind, None, 64, 1, 100, id=f"{kind}-drawn", marks=pytest.mark.long)
    return pytest.param(kind, FOUR_PHOTOS, 96, 1, steps, id=kind, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("kind", "photos", "image_size", "batch_size", "steps"),
    [
        pytest.param(
            "retinanet", TWO_PHOTOS, 64, 2, 50, id="small", marks=[needs_shared, pytest.mark.slow]
        ),
        long("retinanet", 400),
        long("faster_rcnn", 200),
        long("mask_rcnn", 400),  # the thin tie's mask is learnt last
    ],
)
def test_a_detector_overfits_a_few_images_and_saves(
    kind, photos, image_size, batch_size, steps, cli
):
    if photos:
        few_photos(photos)
    else:
        two_drawings()
    split = open_detection_data("data", None)["train"]
    classes = list(split.categories.values())
    examples = DetectionExamples(split, classes, image_size, with_masks=kind == "mask_rcnn")
    batches = evaluation_batches(examples, batch_size, tf.distribute.get_strategy())
    pairs = [(detector_inputs(batch), batch) for batch in batches]

    detector = sb.create_detector(kind, "resnet18", len(classes), image_size=image_size)
    sb.load_torch_weights(detector.backbone, hub_weights("timm/resnet18.a1_in1k"))
    detector.backbone.trainable = False  # for speed
    peak = 2e-4 * batch_size
    rate = keras.optimizers.schedules.CosineDecay(0.0, steps, warmup_target=peak, warmup_steps=5)
    detector.compile(keras.optimizers.Adam(rate))
    repeated = (pairs[step % len(pairs)] for step in range(steps))
    detector.fit(repeated, steps_per_epoch=steps, shuffle=False, verbose=0)
    detector.save("detector.keras")

    metrics = cli("evaluate", "detector.keras", "--data", "data", "--json").json()
    assert metrics["box_ap50"] >= 0.9, metrics
    if kind == "mask_rcnn":
        assert metrics["mask_ap50"] >= 0.9, metrics
    inputs, _ = pairs[0]
    expected = detector(inputs)
    for key, value in keras.saving.load_model("detector.keras")(inputs).items():
        assert value.numpy().tolist() == expected[key].numpy().tolist(), key
