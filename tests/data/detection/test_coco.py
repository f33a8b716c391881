import json
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from keras_sharedbasis.data.detection import masks
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.pipeline.batches import evaluation_batches
from keras_sharedbasis.data.tfds.setup import import_tfds
from keras_sharedbasis.inference.coco_metrics import measure_precision
from keras_sharedbasis.utils.errors import UserError
from support import SHARED, needs_shared

SQUARE = np.zeros((20, 40), bool)
SQUARE[4:12, 10:20] = True
BOX = {"image_id": 7, "category_id": 90, "bbox": [10, 4, 10, 8]}


def write(annotations, encoding="utf-8", file_name="a.png"):
    Path("data/annotations").mkdir(parents=True, exist_ok=True)
    Path("data/train2017").mkdir(exist_ok=True)
    Image.new("RGB", (40, 20)).save("data/train2017/a.png")
    content = {
        "images": [{"id": 7, "file_name": file_name, "width": 40, "height": 20}],
        "categories": [{"id": 90, "name": "zèbre"}, {"id": 3, "name": "cat"}],
        "annotations": [{"id": number, **a} for number, a in enumerate(annotations)],
    }
    text = json.dumps(content, ensure_ascii=False)
    Path("data/annotations/instances_train2017.json").write_text(text, encoding)
    return examples_of(open_detection_data("data", None)["train"], 40)


def examples_of(dataset, short_side):
    return DetectionExamples(
        dataset, list(dataset.categories.values()), short_side, dataset.has_masks
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_crowds_and_empty_boxes_are_dropped_and_the_rest_clipped_and_scaled(encoding):
    others = [{"iscrowd": 1}, {"bbox": [5, 5, 0, 9]}, {"bbox": [50, 0, 5, 5]}]
    partly_outside = {**BOX, "category_id": 3, "bbox": [-5, 10, 15, 30]}
    example = write([BOX, partly_outside, *({**BOX, **o} for o in others)], encoding).load(0, None)
    assert example["images"].shape == (33, 67, 3)  # the long side is the limit
    assert example["labels"].tolist() == [1, 0]
    np.testing.assert_allclose(
        example["boxes"] / ([67 / 40, 33 / 20] * 2), [[10, 4, 20, 12], [0, 10, 10, 20]]
    )


@pytest.mark.parametrize(
    "shape",
    [
        [[10, 4, 20, 4, 20, 12, 10, 12]],
        masks.encode(SQUARE),
        {"size": [20, 40], "counts": [204, *[8, 12] * 9, 8, 408]},
    ],
    ids=["polygon", "compressed", "counts"],
)
def test_each_kind_of_mask_gives_the_same_pixels_and_flips_with_its_box(shape):
    examples = write([{**BOX, "bbox": [10, 4, 20, 8], "segmentation": shape}])
    plain, flipped = examples.load(0, None), examples.load(0, np.random.default_rng(2))
    np.testing.assert_array_equal(plain["masks"][0], np.tile(np.arange(112) < 56, (112, 1)))
    np.testing.assert_array_equal(flipped["masks"], plain["masks"][..., ::-1])
    np.testing.assert_allclose(flipped["boxes"][0, ::2], 67 - plain["boxes"][0, 2::-2])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"image_id": 8}, {}, "Annotation 0 .* image_id 8"),
        ({"category_id": 4}, {}, "category_id 4"),
        ({"bbox": [1, 2]}, {}, r"\[x, y, width, height\]"),
        ({}, {"file_name": "gone.png"}, r"gone\.png"),
        ({}, {"encoding": "latin-1"}, "save it as UTF-8"),
    ],
)
def test_a_fault_in_the_labels_is_named(change, options, message):
    with pytest.raises(UserError, match=message):
        write([{**BOX, **change}], **options)


@pytest.mark.parametrize(("name", "category"), [("local_boxes", 79), ("coco_copy", 90)])
def test_tfds_boxes_come_back_in_pixels_and_coco_has_its_official_ids(name, category):
    tfds = import_tfds()
    kinds = tfds.features
    objects = {
        "bbox": kinds.BBoxFeature(),
        "label": kinds.ClassLabel(names=[f"thing{n}" for n in range(80)]),
        "is_crowd": np.bool_,
    }
    rows = [
        {"bbox": kinds.BBox(0.2, 0.25, 0.6, 0.5), "label": 79, "is_crowd": c} for c in (False, True)
    ]
    tfds.dataset_builders.store_as_tfds_dataset(
        name=name,
        version="1.0.0",
        features=kinds.FeaturesDict({"image": kinds.Image(), "objects": kinds.Sequence(objects)}),
        split_datasets={"train": [(0, {"image": np.zeros((20, 40, 3), "uint8"), "objects": rows})]},
        data_dir="prepared",
        download_config=tfds.download.DownloadConfig(try_download_gcs=False),
    )
    dataset = open_detection_data(name, Path("prepared"))["train"]
    assert dataset.annotations(0).objects[0]["category_id"] == category
    example = examples_of(dataset, 24).load(0, None)
    np.testing.assert_allclose(example["boxes"], [[10, 4, 20, 12]], atol=1e-5)
    assert example["labels"].tolist() == [79]


@needs_shared
def test_ground_truth_survives_the_trip_through_resizing_and_padding():
    examples = examples_of(
        open_detection_data(str(SHARED / "data" / "coco_sample"), None)["val"], 200
    )

    def as_detections():
        for part in evaluation_batches(examples, 4, tf.distribute.get_strategy()):
            batch = {key: value.numpy()[part["index"].numpy() >= 0] for key, value in part.items()}
            count = (batch["boxes"][..., 2] > 0).sum(1)
            yield (
                batch["index"],
                {**batch, "count": count, "scores": np.ones(batch["labels"].shape)},
            )

    figures, _ = measure_precision(as_detections(), examples)
    assert figures["images"] == 50
    assert figures["box_ap"] >= 0.99 and figures["mask_ap"] >= 0.95
