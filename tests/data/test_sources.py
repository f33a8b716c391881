import pickle
import shutil
import tempfile
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.data import spool
from keras_sharedbasis.data.class_names import imagenet_names
from keras_sharedbasis.data.holding_out import hold_out
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.sources import open_data, training_splits
from keras_sharedbasis.utils.errors import UserError
from support import striped_images, write_class_folders

IMAGES, LABELS = striped_images(6)


def test_litter_is_neither_image_nor_class(tmp_path):
    root = write_class_folders(tmp_path / "data", each=2)
    for litter in (".DS_Store", "r/._0.png", "r/Thumbs.db", "__MACOSX/r/0.png", "r/notes.txt"):
        (root / litter).parent.mkdir(parents=True, exist_ok=True)
        (root / litter).write_bytes(b"litter")
    for copy in (".ipynb_checkpoints", "g/.ipynb_checkpoints"):
        shutil.copytree(root / "b", root / copy)
    images = open_data(str(root))["train"]
    assert images.classes == ("b", "g", "r")
    assert images.labels.tolist() == [0, 0, 1, 1, 2, 2]


def test_capitals_spaces_links_and_loops(tmp_path):
    root = write_class_folders(tmp_path / "my data", ("größe 1", "猫"), each=1)
    (root / "猫" / "1.png").rename(root / "猫" / "my photo.JPEG")
    (root / "linked").symlink_to(write_class_folders(tmp_path / "elsewhere", each=1) / "b")
    (root / "猫" / "loop").symlink_to(root)
    images = open_data(str(root))["train"]
    assert images.classes == ("größe 1", "linked", "猫")
    np.testing.assert_array_equal([*map(images.read, range(3))], striped_images(3)[0][[0, 2, 1]])
    assert len(images) == 3


def test_splits_are_aligned_by_name(tmp_path):
    write_class_folders(tmp_path / "data/train", ("a", "b", "é"))
    write_class_folders(
        tmp_path / "data/Validation", (None, None, unicodedata.normalize("NFD", "é"))
    )
    write_class_folders(tmp_path / "data/test", (None, "b"))
    splits = training_splits(sb.TrainSettings(data="data"))
    assert set(splits["val"].labels) == {2}
    assert set(splits["test"].labels) == {1}
    write_class_folders(tmp_path / "data/test", ("zebra",))
    with pytest.raises(UserError, match="zebra"):
        training_splits(sb.TrainSettings(data="data"))


def test_validation_comes_from_train_and_never_from_test(tmp_path):
    for split in ("train", "test"):
        write_class_folders(tmp_path / "data" / split, each=10)
    splits = training_splits(sb.TrainSettings(data="data"))
    names = {key: {s.name(i) for i in range(len(s))} for key, s in splits.items()}
    assert [len(names[key]) for key in ("train", "val", "test")] == [27, 3, 30]
    assert all(name.startswith("data/train") for name in names["val"])
    assert not names["val"] & names["train"]


def test_a_class_may_be_called_train(tmp_path):
    root = write_class_folders(tmp_path / "vehicles", ("bus", "car", "train"))
    assert open_data(str(root))["train"].classes == ("bus", "car", "train")


def test_synset_folders_are_in_order_and_have_readable_names(tmp_path):
    root = write_class_folders(tmp_path / "imagenet", ("n15075141", "n01443537", "n01440764"))
    assert open_data(str(root))["train"].classes == ("tench", "goldfish", "toilet tissue")
    assert len(set(imagenet_names().values())) == 1000


@given(sizes=st.lists(st.integers(1, 60), min_size=2, max_size=6), fraction=st.floats(0.05, 0.5))
def test_a_split_is_seeded_stratified_disjoint_and_has_every_class(sizes, fraction):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    images = ImageSet("x", tuple(map(str, sizes)), labels, lambda _: IMAGES[0], str)
    taken, rest = hold_out(images, round(fraction * len(labels)), 1, from_every_class=True)
    assert sorted([*taken.items, *rest.items]) == list(range(len(labels)))
    assert set(rest.labels) == set(labels)
    assert set(taken.labels) == {label for label, size in enumerate(sizes) if size > 1}
    np.testing.assert_array_equal(taken.items, hold_out(images, len(taken), 1, True)[0].items)
    counts = np.bincount(taken.labels, minlength=len(sizes))
    assert np.abs(counts - np.multiply(sizes, len(taken) / len(labels))).max() <= len(sizes)


@pytest.mark.parametrize(
    ("images", "labels"),
    [
        (IMAGES / 255, LABELS),
        (IMAGES.astype("float32"), LABELS.astype("float32")),
        (IMAGES.astype("int64"), LABELS[:, None]),
        (IMAGES.astype("uint16") * 257, LABELS + 1),
        (IMAGES.transpose(0, 3, 1, 2), np.eye(3)[LABELS]),
        (np.asfortranarray(IMAGES), np.array(["a", "b", "c"])[LABELS]),
        (np.dstack([IMAGES.reshape(6, 64, 3), np.full((6, 64), 255)]).reshape(6, 8, 8, 4), LABELS),
    ],
)
def test_arrays_as_people_save_them_give_the_clean_images(images, labels):
    np.savez_compressed("data.npz", images=images, labels=labels)
    opened = open_data("data.npz")["train"]
    np.testing.assert_array_equal([*map(opened.read, range(6))], IMAGES)
    np.testing.assert_array_equal(opened.labels, LABELS)


@pytest.mark.parametrize("gray", [IMAGES[..., 0], IMAGES[..., :1], IMAGES[:, None, :, :, 0]])
def test_gray_arrays_become_rgb(gray):
    np.savez("data.npz", images=gray, labels=LABELS)
    np.testing.assert_array_equal(open_data("data.npz")["train"].read(1), IMAGES[1][..., [0] * 3])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": IMAGES, "b": LABELS}, "holds a, b"),
        ({"images": IMAGES / 127 - 1, "labels": LABELS}, "not normalised"),
        ({"images": IMAGES * np.nan, "labels": LABELS}, "NaN"),
        ({"images": IMAGES.reshape(6, -1), "labels": LABELS}, r"shape \(6, 192\)"),
        ({"images": IMAGES, "labels": LABELS[:5]}, "6 images but labels"),
        ({"images": IMAGES, "labels": np.ones((6, 3))}, "not one-hot"),
        ({"images": IMAGES, "labels": LABELS - 1}, "whole numbers from 0"),
        ({"images": IMAGES, "labels": LABELS, "classes": ["a", "b"]}, "label 2 but 2 classes"),
        ({"images": IMAGES, "labels": LABELS.astype(object)}, "Object arrays"),
    ],
)
def test_unusable_arrays_name_the_cause(arrays, cause):
    np.savez("data.npz", **arrays)
    with pytest.raises(UserError, match=cause):
        open_data("data.npz")


def test_without_proc_a_spool_is_an_ordinary_file_that_goes_with_it(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_PROCESSES", tmp_path / "absent")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delattr(tempfile, "NamedTemporaryFile")  # which Windows cannot reopen
    stored = spool.Spool([b"abc", b"def"])
    assert pickle.loads(pickle.dumps(stored)).read(2, 3) == b"cde" == stored.read(2, 3)
    del stored
    assert not list(tmp_path.iterdir())


def test_an_npz_is_not_held_in_memory():
    images = np.zeros((5000, 64, 64, 3), "uint8")
    np.savez_compressed("data.npz", images=images, labels=np.arange(5000) % 2)
    tracemalloc.start()
    opened = open_data("data.npz")["train"]
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(opened) == 5000
    assert held < images.nbytes / 50


def test_a_cut_npz_is_named(stripes):
    Path("cut.npz").write_bytes(stripes.read_bytes()[:999])
    with pytest.raises(UserError, match=r"cut\.npz"):
        open_data("cut.npz")
