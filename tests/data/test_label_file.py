from pathlib import Path

import pytest

from keras_sharedbasis.data.label_file import read_class_names
from keras_sharedbasis.utils.errors import UserError

NAMES = ("tabby cat", "ant", "abeille à miel")


def read(content, units=3):
    Path("labels.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_class_names(Path("labels.txt"), units)


@pytest.mark.parametrize(
    "content",
    [
        "tabby cat\nant\nabeille à miel",
        "0 tabby cat\r\n1 ant\r\n2 abeille à miel\r\n\r\n",
        "\ufeff1. tabby cat\n2. ant\n3. abeille à miel\n",
        "1\tant\n0\ttabby cat\n2\tabeille à miel\n",
        'id,name\n0,"tabby cat",\n1,"ant",\n2,"abeille à miel",\n',
        "# classes\ntabby cat: 0\nant: 1\nabeille à miel: 2\n",
        '["tabby cat", "ant", "abeille à miel"]',
        '{"ant": 1, "abeille à miel": 2, "tabby cat": 0}',
        "0 tabby cat\n1 ant\n2 abeille à miel\n".encode("utf-16"),
        "0 tabby cat\n1 ant\n2 abeille à miel\n".encode("cp1252"),
    ],
)
def test_the_usual_forms_give_the_same_names(content):
    assert read(content) == NAMES


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("0\n10\n2\n", ("0", "10", "2")),
        ("0 Class 1\n1 Class 2\n2 Class 3\n", ("Class 1", "Class 2", "Class 3")),
        ("grade 2\ngrade 0\ngrade 1\n", ("grade 2", "grade 0", "grade 1")),
        ("2 euros\n1 euro\n3 euros\n", ("2 euros", "1 euro", "3 euros")),
        ("50 cents\n10 cents\n20 cents\n", ("50 cents", "10 cents", "20 cents")),
        ("crane\nowl\ncrane\n", ("crane (0)", "owl", "crane (2)")),
        ("n01443537 a fish\nn01440764 another\nn01514859 a bird", ("goldfish", "tench", "hen")),
    ],
)
def test_numbers_in_names_stay_and_names_are_distinct(content, names):
    assert read(content) == names


def test_one_name_is_the_second_class_of_one_unit():
    assert read("smoke\n", units=1) == ("not smoke", "smoke")


@pytest.mark.parametrize("content", ["", "a\nb\n", "background\na\nb\nc\n"])
def test_another_number_of_names_is_refused(content):
    with pytest.raises(UserError, match="model scores 3 classes"):
        read(content)
