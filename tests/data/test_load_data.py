"""The input pipeline in stock `fit`."""

import math
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from data_samples import NAMES, put, put_classes, put_flat, put_table
from keras_sharedbasis.data.pipeline.batches import training_batches
from keras_sharedbasis.data.pipeline.dataset import _last_batch_sizes
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.sources import training_splits
from support import pixels, run_python, tiny_net


def load(source, split="train", **options):
    return sb.load_data(source, split, **{"image_size": 8, "batch_size": 4, **options})


def whole(dataset):
    return [np.concatenate(arrays) for arrays in zip(*dataset.as_numpy_iterator(), strict=True)]


def numbers_in(dataset):
    return whole(dataset)[0][:, 4, 4, 0].astype(int).tolist()


@pytest.fixture
def numbered():
    """Thirty images, each filled with its own number."""
    images = np.arange(30, dtype="uint8").repeat(8 * 8 * 3).reshape(30, 8, 8, 3)
    np.savez("numbered.npz", images=images, labels=np.arange(30) % 3, classes=NAMES)
    return Path("numbered.npz")


def test_an_epoch_has_each_training_image_once_in_a_new_order(numbered):
    train, val = load(numbered), load(numbered, "val")
    first, second = numbers_in(train), numbers_in(train)
    assert first != second and sorted(first) == sorted(second)
    assert sorted(first + numbers_in(val)) == list(range(30))
    assert numbers_in(val) == numbers_in(val) and numbers_in(load(numbered)) == first
    assert (len(train), len(val)) == (7, 1) and train.class_names == val.class_names == list(NAMES)
    images, labels = whole(train)
    assert images.dtype == "float32" and (images[:, 4, 4, 0] % 3 == labels).all()


def test_the_splits_and_batches_are_those_of_train():
    np.savez("a.npz", images=pixels(20).astype("uint8"), labels=np.arange(20) % 2)
    options = {"seed": 5, "validation_fraction": 0.2}
    splits = training_splits(sb.TrainSettings(data="a.npz", **options))
    examples = LabelledExamples(splits["train"], (8, 8), augmentation="cifar")
    expected = training_batches(examples, 4, 1, 5, range(8), tf.distribute.get_strategy())
    np.testing.assert_array_equal(
        whole(load("a.npz", **options).repeat(2))[0],
        np.concatenate([batch["images"] for batch in expected]),
    )
    stored = [splits["val"].stored(index) for index in range(4)]
    np.testing.assert_array_equal(whole(load("a.npz", "val", **options))[0], stored)


def test_large_images_are_evaluated_on_their_centre():
    images = np.zeros((2, 128, 128, 3), "uint8")
    images[:, 6:-6, 6:-6] = 255
    np.savez("a.npz", images=images, labels=[0, 1])
    assert whole(load("a.npz", "all", image_size=112))[0].min() == 255
    for options in ({"augmentation": "none"}, {"resize": "squeeze"}):
        found = whole(load("a.npz", "all", image_size=(112, 96), **options))[0]
        assert found.shape == (2, 112, 96, 3) and found.min() == 0


def test_a_split_that_lacks_a_class_keeps_the_class_order():
    put_classes("d/train")
    put("d/test/frog/0.png", 2)
    test = load("d", "test")
    assert test.class_names == list(NAMES) and whole(test)[1].tolist() == [2]
    alone = load("d/test", "all", class_names=["dog", "frog"])
    assert alone.class_names == ["dog", "frog"] and whole(alone)[1].tolist() == [1]


def test_an_unreadable_image_is_named_and_not_scored(capsys):
    put_table("d/labels.csv", put_flat("d"))
    Path("d/1_0.png").write_bytes(b"")
    dataset = load("d/labels.csv", "all", batch_size=1)
    assert len(dataset) == 5 and whole(dataset)[1].tolist() == [0, 0, 1, 2, 2]
    assert capsys.readouterr().err.count("1_0.png") == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"split": "test"}, "train, val, all"),
        ({"split": "validation"}, "'val'"),
        ({"image_size": (8, 8, 3)}, "height, width"),
        ({"image_size": 0}, "image_size"),
        ({"batch_size": None}, "batch_size"),
        ({"augmentation": "heavy"}, "'cifar'"),
        ({"class_names": ["cat", "dog"]}, "frog"),
    ],
)
def test_a_bad_argument_is_refused(numbered, options, words):
    with pytest.raises(sb.UserError, match=words):
        load(numbered, **options)


@pytest.mark.slow
def test_python_exits_with_an_epoch_unfinished():
    np.savez("a.npz", images=pixels(200).astype("uint8"), labels=np.arange(200) % 2)
    script = """
import faulthandler, keras_sharedbasis as sb
batches = iter(sb.load_data("a.npz", image_size=1024, batch_size=2))
print(len(next(batches)))
faulthandler.dump_traceback_later(60, exit=True)
"""
    assert run_python(script) == "2\n"


@given(count=st.integers(1, 200), each=st.integers(1, 9), devices=st.integers(1, 8))
def test_the_last_batches_reach_every_device_and_only_training_repeats(count, each, devices):
    size = each * devices
    left = count - max(math.ceil(count / size) - 2, 0) * size
    assert sum(_last_batch_sizes(count, size, devices, may_repeat=False)) == left
    sizes = _last_batch_sizes(count, size, devices, may_repeat=True)
    assert left <= sum(sizes) < left + devices and max(sizes) <= size
    assert sizes[0] % devices == 0
    assert all(len(range(0, n, math.ceil(n / devices))) == devices for n in sizes)


def test_fit_under_mirrored_strategy_with_batches_that_would_not_divide(numbered):
    options = {"batch_size": 20, "validation_fraction": 0.3}  # leaves 21 images, and 9
    train, val = load(numbered, **options), load(numbered, "val", **options)
    assert sorted(numbers_in(train) + numbers_in(val)) == list(range(30))
    with tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope():
        model = tiny_net()
        model.compile("sgd", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    history = model.fit(train, validation_data=val, epochs=2, verbose=0, shuffle=False)
    assert history.params["steps"] == 2 and model.optimizer.iterations.numpy() == 4
    assert np.isfinite(history.history["val_loss"] + history.history["loss"]).all()
    assert all(np.isfinite(weight).all() for weight in model.get_weights())


def test_no_epoch_ends_by_waiting_for_the_autotuner(stripes):
    dataset = sb.load_data(stripes, image_size=8, batch_size=32)
    assert dataset.options().autotune.enabled is False
