"""A command refuses to write over a file of its data set."""

from pathlib import Path

import pytest

from data_samples import put, put_classes, put_coco, put_flat, put_table
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.input_guard import guarding_inputs
from keras_sharedbasis.data.sources import open_data
from keras_sharedbasis.utils.errors import UserError


@pytest.mark.parametrize(
    ("read", "data", "output"),
    [
        (open_data, "classes", "classes/test/../train/cat/0.png"),
        (open_data, "classes", "elsewhere.png"),
        (open_data, "table", "table/labels.csv"),
        (open_data, "table/labels.csv", "table/1_0.png"),
        (open_detection_data, "coco", "coco/train.json"),
        (open_detection_data, "coco", "coco/p2.jpg"),
    ],
)
def test_no_file_that_is_read_can_be_an_output(read, data, output):
    put_classes("classes/train")
    put_classes("classes/test")
    put("elsewhere.png")
    Path("classes/train/cat/link.png").symlink_to(Path("elsewhere.png").resolve())
    put_table("table/labels.csv", put_flat("table"))
    put_coco("coco/train.json", "coco")
    with guarding_inputs(None, Path(output)), pytest.raises(UserError, match="replace the input"):
        read(data)
    read(data)


def test_a_sheet_replaces_an_earlier_one_beside_the_images_but_none_of_them(cli):
    put_table("labels.csv", put_flat("."))
    put("sheet.png")
    before = Path("0_0.png").read_bytes()
    cli("inspect", "labels.csv", "--sheet", "0_0.png").assert_refused("0_0.png", "input")
    assert cli("inspect", "labels.csv", "--sheet", "sheet.png").status == 0
    assert Path("0_0.png").read_bytes() == before != Path("sheet.png").read_bytes()


def test_analyze_and_share_replace_no_input(cli, tiny_file):
    put_classes("d")
    options = ("--model", "cifar_resnet20_s16u1", "--data", "d", "--output", "d/cat/0.png")
    cli("analyze", *options).assert_refused("0.png", "input")
    Path("link.keras").hardlink_to(tiny_file)
    options = ("--data", "d", "--max-parameters", 0.5, "--output", "link.keras")
    cli("share", tiny_file, *options).assert_refused("link.keras", "input")
