import keras
import pytest
import tensorflow as tf

import keras_sharedbasis as sb
from keras_sharedbasis.data.batches import evaluation_batches
from keras_sharedbasis.detection.coco import open_detection_data
from keras_sharedbasis.detection.examples import DetectionExamples
from keras_sharedbasis.detection.task import detector_inputs
from support import few_photos, hub_weights, needs_shared

pytestmark = needs_shared

TWO_PHOTOS = {555705, 297343}  # two cats, and a stop sign
# All are padded to the same size, in the batch and when evaluated alone.
THREE_PHOTOS = {*TWO_PHOTOS, 85329}  # also a person with a tie


@pytest.mark.parametrize(
    ("kind", "photos", "image_size", "steps"),
    [
        pytest.param("retinanet", TWO_PHOTOS, 64, 50, id="small"),
        pytest.param("retinanet", THREE_PHOTOS, 96, 150, id="retinanet", marks=pytest.mark.slow),
        pytest.param("faster_rcnn", THREE_PHOTOS, 96, 70, id="faster_rcnn", marks=pytest.mark.slow),
        # The masks of three photos are not reliably learnt in so few steps.
        pytest.param("mask_rcnn", TWO_PHOTOS, 96, 60, id="mask_rcnn", marks=pytest.mark.slow),
    ],
)
def test_a_detector_overfits_a_few_photos_and_saves(kind, photos, image_size, steps, cli):
    few_photos(photos)
    split = open_detection_data("data", None)["train"]
    classes = list(split.categories.values())
    examples = DetectionExamples(split, classes, image_size, with_masks=kind == "mask_rcnn")
    (batch,) = evaluation_batches(examples, len(photos), tf.distribute.get_strategy())
    inputs = detector_inputs(batch)

    detector = sb.create_detector(kind, "resnet18", len(classes), image_size=image_size)
    sb.load_torch_weights(detector.backbone, hub_weights("timm/resnet18.a1_in1k"))
    detector.backbone.trainable = False  # for speed
    rate = keras.optimizers.schedules.CosineDecay(0.0, steps, warmup_target=4e-4, warmup_steps=5)
    detector.compile(keras.optimizers.Adam(rate))
    repeated = tf.data.Dataset.from_tensors((inputs, batch)).repeat(steps)
    detector.fit(repeated, shuffle=False, verbose=0)
    detector.save("detector.keras")

    figures = cli("evaluate", "detector.keras", "--data", "data", "--json").json()
    assert figures["box_ap50"] >= 0.9, figures
    if kind == "mask_rcnn":
        assert figures["mask_ap50"] >= 0.9, figures
    expected = detector(inputs)
    for key, value in keras.saving.load_model("detector.keras")(inputs).items():
        assert value.numpy().tolist() == expected[key].numpy().tolist(), key
