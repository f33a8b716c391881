"""COCO files as labelling tools and scripts write them."""

import contextlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_sharedbasis as sb
from data_samples import BOX, put_coco
from keras_sharedbasis.data.detection import fields, masks
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import detection_splits, open_detection_data
from keras_sharedbasis.data.images.decoding import BadImage
from keras_sharedbasis.inference.coco_metrics import measure_precision
from keras_sharedbasis.utils.errors import UserError

POLYGON = [10, 8, 40, 8, 40, 28, 10, 28]


def plain(**options):
    return put_coco("d/annotations/instances_train.json", "d/train", **options)


def checked_sizes(splits):
    """Each split's size, once every image is seen to have one brick, under its box."""
    for dataset in pickle.loads(pickle.dumps(splits)).values():
        assert list(dataset.categories.values()) == ["brick"]
        for item in dataset.items:
            (thing,) = dataset.annotations(item).objects
            assert (thing["bbox"], thing["area"], thing["iscrowd"]) == (BOX, 600, 0)
            assert dataset.read(item).getpixel((25, 18))[0] > 240
    return {name: len(dataset) for name, dataset in splits.items()}


@pytest.mark.parametrize(
    "change",
    [
        {"iscrowd": "0"},
        {"iscrowd": "False"},
        {"iscrowd": None},
        {"area": None},
        {"area": "600"},
        {"bbox": ["10", "8.0", " 30", 20], "category_id": "1"},
        {"bbox": [40, 28, -30, -20]},
        {"bbox": [15, 3, 20, 30], "attributes": {"rotation": 90.0}},
        {"bbox": [], "segmentation": [POLYGON]},
    ],
    ids=str,
)
def test_each_field_is_converted_to_its_type(change):
    plain(thing=lambda n: change)
    assert checked_sizes(open_detection_data("d")) == {"train": 4}


def test_ids_and_sizes_may_be_text_or_missing():
    plain(
        image=lambda n: {"id": [0, "1", "p2", 3.0][n], "width": ["96", None][n % 2]},
        thing=lambda n: {"image_id": ["0", 1, "p2", 3][n]},
    )
    dataset = (splits := open_detection_data("d"))["train"]
    assert checked_sizes(splits) == {"train": 4}
    assert [dataset.annotations(item).id for item in range(4)] == [0, "1", "p2", 3]
    found = {"count": [1], "boxes": [[[10, 8, 40, 28]]], "labels": [[0]], "scores": [[1]]}
    batches = [([index], found) for index in range(4)]
    figures, results = measure_precision(batches, DetectionExamples(dataset, ["brick"], 64, False))
    assert figures["box_ap"] == pytest.approx(1)
    assert [result["image_id"] for result in results] == [0, "1", "p2", 3]


@pytest.mark.parametrize(
    "shape", [POLYGON, [[*map(str, POLYGON)]], np.reshape(POLYGON, (4, 2)).tolist()]
)
def test_a_flat_polygon_is_one_polygon(shape):
    plain(thing=lambda n: {"segmentation": shape})
    assert open_detection_data("d")["train"].annotations(0).objects[0]["segmentation"] == [POLYGON]


@pytest.mark.parametrize(
    "change",
    [
        {"bbox": [None, 8, 30, 20]},
        {"bbox": [float("nan"), 8, 30, 20]},
        {"iscrowd": "maybe"},
        {"area": {}},
        {"category_id": 1.5},
        {"image_id": [2]},
        {"segmentation": [[10, 8, None, 8, 40, 28]]},
        {"segmentation": [{"counts": None}]},
        {"segmentation": {"size": [64, 96], "counts": "5"}},
    ],
    ids=str,
)
def test_a_message_names_the_annotation_at_fault(change):
    plain(thing=lambda n: change if n == 2 else {})
    with pytest.raises(UserError, match=f"^Annotation 2 .* {next(iter(change))}"):
        detection_splits(sb.TrainSettings(data="d", detector="mask_rcnn"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bbox": [10 / 96, 8 / 64, 30 / 96, 20 / 64]}, r"in 0\.\.1"),
        ({"bbox": [50, 30, 90, 60]}, "x0, y0, x1, y1"),
        ({"iscrowd": 1}, "no box to train on"),
    ],
)
def test_boxes_that_would_teach_nothing_right_are_refused(change, cause):
    plain(thing=lambda n: change)
    with pytest.raises(UserError, match=cause):
        detection_splits(sb.TrainSettings(data="d", detector="retinanet"))


@pytest.mark.parametrize("group", ["bricks", "brick"])
def test_roboflows_export(group):
    categories = [
        {"id": 0, "name": group, "supercategory": "none"},
        {"id": 1, "name": "brick", "supercategory": group},
    ]
    for split in ("train", "valid", "test"):
        put_coco(f"d/{split}/_annotations.coco.json", f"d/{split}", categories=categories)
    assert checked_sizes(open_detection_data("d")) == {"train": 4, "val": 4, "test": 4}


@pytest.mark.parametrize(
    ("file", "folder", "name"),
    [
        ("annotations/instances_default.json", "images/default", "{}"),
        ("result.json", "images", "..\\..\\label-studio\\media\\upload\\4\\{}"),
        ("result.json", "images", "/data/local-files/?d=set/{}"),
        ("export/bricks/annotations/all.json", "export/bricks/photos", "{}"),
    ],
)
def test_the_images_of_cvat_label_studio_and_others_are_found(file, folder, name):
    put_coco(f"d/{file}", f"d/{folder}", name)
    Path("d/notes.json").write_text("{}")
    for data in ("d", f"d/{file}"):
        assert checked_sizes(open_detection_data(data)) == {"train": 4}


def test_each_split_takes_the_images_beside_its_own_file():
    for split in ("train", "val"):
        put_coco(f"d/{split}/annotations.json", f"d/{split}/images")
    assert open_detection_data("d")["val"].name(0) == "d/val/images/p0.jpg"
    Path("d/val/images/p1.jpg").unlink()
    with pytest.raises(UserError, match=r"not in .*p1\.jpg"):
        open_detection_data("d")


def test_an_unlabelled_test_split_is_passed_over(capsys):
    put_coco("d/train.json", "d/train")
    content = put_coco("d/test.json", "d/test")
    del content["annotations"]
    Path("d/test.json").write_text(json.dumps(content))
    splits = detection_splits(sb.TrainSettings(data="d", detector="retinanet"))
    assert checked_sizes(splits) == {"train": 3, "val": 1}
    assert 'Not using "d/test.json"' in capsys.readouterr().err


def test_a_photo_turned_half_way_has_its_view_stated_and_the_other_offered(capsys):
    plain(exif=3)
    upright = open_detection_data("d")["train"]
    assert "--box-view stored" in capsys.readouterr().err
    assert upright.read(0).getpixel((95 - 25, 63 - 18))[0] > 240
    assert checked_sizes(open_detection_data("d", box_view="stored")) == {"train": 4}


@given(seed=st.integers(0, 99), density=st.sampled_from([0, 0.001, 0.5, 0.999, 1]))
def test_any_compressed_mask_is_checked_against_its_image(seed, density):
    packed = masks.encode(np.random.default_rng(seed).random((64, 96)) < density)
    assert fields.mask(packed, 96, 64) == packed
    with pytest.raises(ValueError, match="RLE"):
        fields.mask({**packed, "size": [64, 95]}, 95, 64)


SCALARS = st.sampled_from([None, True, 0, 1, -3, 2.5, 1e300, 10**400, float("nan"), "", "1", "x\0"])
KEYS = st.sampled_from(["counts", "size", "rotation"])
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=8
)
FIELDS = {
    "images": "id file_name width",
    "categories": "id name supercategory",
    "annotations": "id image_id category_id bbox area iscrowd segmentation attributes",
}


@settings(max_examples=100)
@given(place=st.sampled_from([(k, f) for k, v in FIELDS.items() for f in v.split()]), value=VALUES)
def test_any_value_in_any_field_is_refused_at_once_or_can_be_trained_on(place, value):
    content = plain(thing=lambda n: {"segmentation": [POLYGON]})
    content[place[0]][0][place[1]] = value
    Path("d/annotations/instances_train.json").write_text(json.dumps(content))
    try:
        dataset = open_detection_data("d")["train"]
    except UserError as error:
        assert "instances_train.json" in str(error)
        return
    examples = DetectionExamples(dataset, list(dataset.categories.values()), 32, dataset.has_masks)
    with contextlib.suppress(BadImage):  # it is not the size that its labels give
        assert np.isfinite(examples.load(0, None)["boxes"]).all()
