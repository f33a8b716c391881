"""Real TFDS data sets, prepared here from real digits."""

import io
import json
import os
from pathlib import Path

import numpy as np
import pytest

from keras_sharedbasis.data.arrays import open_digits
from keras_sharedbasis.data.sources import open_data
from keras_sharedbasis.data.tfds_setup import import_tfds

DIGITS = open_digits()["train"]
WORDS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def prepare(file_format):
    tfds = import_tfds()

    def examples(indices, labelled=True):
        for index in indices:
            DIGITS.read(index).save(stream := io.BytesIO(), "PNG")
            stream.seek(0)
            yield index, {"picture": stream, "digit": DIGITS.labels[index] if labelled else -1}

    tfds.dataset_builders.store_as_tfds_dataset(
        name="local_digits",
        version="1.0.0",
        features=tfds.features.FeaturesDict(
            {"picture": tfds.features.Image(), "digit": tfds.features.ClassLabel(names=WORDS)}
        ),
        split_datasets={
            "train": examples(range(60)),
            "validation": examples(range(60, 80)),
            "test": examples(range(80, 85), labelled=False),
        },
        data_dir="prepared",
        file_format=file_format,
        download_config=tfds.download.DownloadConfig(try_download_gcs=False, num_shards=3),
    )


@pytest.mark.parametrize("file_format", ["tfrecord", "array_record"])
def test_every_image_comes_back_with_its_label(file_format):
    prepare(file_format)
    for _ in ("indexing", "from the kept labels"):
        splits = open_data("local_digits", Path("prepared"))
        assert {name: len(images) for name, images in splits.items()} == {"train": 60, "val": 20}
        read, written = (
            {(np.asarray(images.read(i)).tobytes(), images.labels[i]) for i in range(60)}
            for images in (splits["train"], DIGITS)
        )
        assert read == written


def test_train_and_evaluate_read_a_tfds_name(cli, tiny_file):
    prepare("tfrecord")
    data = ("--data", "local_digits", "--data-dir", "prepared")
    assert cli("train", "--weights", tiny_file, *data, "--epochs", 1, "--output", "run").status == 0
    assert json.loads(Path("run/config.json").read_text())["classes"] == WORDS
    assert cli("evaluate", "run", *data, "--json").json()["images"] == 20


def test_imagenet_says_what_to_download_and_where(cli, tmp_path):
    result = cli("train", "--data", "imagenet2012", "--data-dir", tmp_path)
    result.assert_refused("ILSVRC2012_img_train.tar", tmp_path / "downloads" / "manual")


@pytest.mark.parametrize(("name", "words"), [("cifar11", "Did you mean"), ("iris", "no image")])
def test_an_unusable_name_is_refused_before_any_download(cli, name, words):
    cli("train", "--data", name).assert_refused(words)


def test_cloud_look_ups_are_off(monkeypatch):
    gcs = import_tfds().core.utils.gcs_utils
    monkeypatch.setattr(gcs, "_is_gcs_disabled", False)
    monkeypatch.setenv("NO_GCE_CHECK", "false")
    import_tfds()
    assert gcs._is_gcs_disabled
    assert os.environ["NO_GCE_CHECK"] == "true"
