"""Pascal VOC and YOLO folders are named as what they are."""

from pathlib import Path

import pytest

from data_samples import checked_sizes, put, put_classes
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.sources import open_data, open_unlabelled
from keras_sharedbasis.utils.errors import UserError

LABELS = {
    "Pascal VOC": (".xml", "<annotation><object><bndbox></bndbox></object></annotation>"),
    "YOLO": (".txt", "1 0.5 0.5 0.25 1\n0 0.1 0.2 0.1 0.1\n"),
}


def put_boxes(kind, images, labels):
    suffix, text = LABELS[kind]
    Path(labels).mkdir(parents=True, exist_ok=True)
    for number in range(2):
        put(f"{images}/{number}.png")
        Path(labels, f"{number}{suffix}").write_text(text)


@pytest.mark.parametrize(
    ("kind", "images", "labels"),
    [
        ("Pascal VOC", "VOCdevkit/VOC2012/JPEGImages", "VOCdevkit/VOC2012/Annotations"),
        ("Pascal VOC", "{}", "{}"),
        ("YOLO", "images/{}", "labels/{}"),
        ("YOLO", "{}/images", "{}/labels"),
        ("YOLO", "images", "labels"),
        ("YOLO", "obj", "obj"),
    ],
)
def test_the_format_is_named_with_the_remedy_and_its_images_still_calibrate(kind, images, labels):
    for split in ("train", "val"):
        put_boxes(kind, f"d/{images}".format(split), f"d/{labels}".format(split))
    Path("d/data.yaml").write_text("names: [a, b]")
    for read in (open_data, open_detection_data):
        for data in ("d", "d/data.yaml"):
            with pytest.raises(UserError, match=f"{kind} format.*COCO"):
                read(data)
    assert len(open_unlabelled("d", None)) == 2


@pytest.mark.parametrize("kind", LABELS)
def test_class_folders_that_also_have_boxes_are_read(kind):
    put_boxes(kind, "d/cat", "d/cat")
    put_classes("d")
    assert checked_sizes(open_data("d")) == {"train": 6}
