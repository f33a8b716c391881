import unicodedata

import numpy as np
import pytest

from data_samples import put, put_classes
from keras_sharedbasis.config.protocols import CIFAR10
from keras_sharedbasis.data import matching
from keras_sharedbasis.data.class_names import imagenet_names, presumed_names
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.matching import is_labelled_like
from keras_sharedbasis.data.sources import open_data
from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.utils.errors import UserError

CIFAR = presumed_names(CIFAR10, 10)
UNNAMED = tuple("0123456789")


def label_for_model(images, classes):
    """A model whose classes are their own numbers stands for one that names none."""
    names = None if classes == tuple(map(str, range(len(classes)))) else classes
    scores = Output("y", (len(classes),), "softmax")
    signature = Signature("m", (8, 8, 3), "float32", (scores,), class_names=names)
    return matching.label_for_model(images, signature)


def one_of_each(names):
    return ImageSet("d", tuple(map(str, names)), np.arange(len(names)), None, str)


def test_imagenet_v2s_folders_match_by_number():
    for number in range(1000):
        put(f"d/{number}/a.png")
    images = label_for_model(open_data("d")["train"], tuple(imagenet_names().values()))
    assert [images.name(n) for n in range(1000)] == [f"d/{n}/a.png" for n in images.labels]


@pytest.mark.parametrize(
    ("names", "classes", "labels"),
    [
        ((" Dog", "CAT "), ("cat", "dog"), [1, 0]),
        ((unicodedata.normalize("NFD", "Été"),), ("hiver", "été"), [1]),
        (("A", "a"), ("a", "b", "A"), [2, 0]),
        (("02", "10"), ("1", "10", "2"), [2, 1]),
        ((3, 7), CIFAR, [3, 7]),
        (("goldfish",), ("n01440764", "n01443537"), [1]),
    ],
)
def test_classes_match_by_name_in_any_spelling_or_by_number(names, classes, labels):
    assert label_for_model(one_of_each(names), classes).labels.tolist() == labels


@pytest.mark.parametrize(
    ("names", "classes", "cause"),
    [
        (range(1, 11), CIFAR, "label 10.* 0 to 9"),
        (range(1, 11), UNNAMED, "label 10"),
        (range(3), ("1", "2", "3"), "trained on: 0"),
        (("plane", "car", *CIFAR[2:]), CIFAR, "plane, car.*airplane, automobile"),
        (("a", "b"), ("cat", "dog"), "a, b"),
        (("a", "b"), UNNAMED, "a, b.*--labels"),
    ],
)
def test_classes_that_match_only_in_part_are_refused_and_named(names, classes, cause):
    with pytest.raises(UserError, match=cause):
        label_for_model(one_of_each(names), classes)


def test_order_is_a_last_resort_and_is_announced(capsys):
    assert label_for_model(one_of_each(["x", "y"]), ("0", "1")).labels.tolist() == [0, 1]
    assert "in order (x = 0, y = 1)" in capsys.readouterr().err


def test_spellings_of_a_class_are_one_but_letters_are_not(capsys):
    put_classes("d", 1, ("Cat", "cat ", "a", "A"))
    assert open_data("d")["train"].classes == ("A", "Cat", "a")
    assert "Cat = cat" in capsys.readouterr().err


def test_a_head_is_kept_only_if_each_label_means_the_same():
    assert is_labelled_like(one_of_each(["Cat", "Dog"]), ("cat", "dog"))
    assert is_labelled_like(one_of_each(range(10)), CIFAR)
    assert not is_labelled_like(one_of_each(range(1, 11)), CIFAR)
    assert not is_labelled_like(one_of_each([1, 2, 10]), ("1", "10", "2"))
