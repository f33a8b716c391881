"""Views of images that are decoded at reduced size."""

import functools
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from keras_sharedbasis.config.metadata import Preprocessing
from keras_sharedbasis.data.detection.detection_set import Annotations, DetectionSet
from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.images import resizing, transforms
from keras_sharedbasis.data.images.decoding import decode_image
from support import pixels


@functools.cache
def jpeg(width, height, orientation=1):
    """Smooth patches of colour, in which a shifted crop shows."""
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = orientation
    image = Image.fromarray(pixels(1, 12)[0].astype("uint8")).resize((width, height))
    image.save(file, "JPEG", quality=95, exif=exif)
    return file.getvalue()


class Reader:
    def __init__(self, content):
        self.content = content

    def __call__(self, least_size):
        self.image = decode_image(self.content, least_size=least_size)
        return self.image


def distance(first, second):
    return np.abs(first.astype(int) - second).mean()


@pytest.mark.parametrize("size", [(32, 32), (224, 224)])
def test_an_ordinary_photo_is_evaluated_from_all_its_pixels(size):
    content = jpeg(1365, 1020)
    cropped = transforms.center_crop(Reader(content), size, 0.875)
    np.testing.assert_array_equal(
        cropped, transforms.center_crop(decode_image(content), size, 0.875)
    )


@pytest.mark.parametrize("orientation", [1, 6])
def test_a_large_photo_is_decoded_smaller_and_gives_nearly_the_same_crop(orientation):
    read = Reader(jpeg(2801, 2103, orientation))
    cropped = transforms.center_crop(read, (96, 128), 0.875)
    assert min(read.image.size) == 526
    whole = transforms.center_crop(decode_image(read.content), (96, 128), 0.875)
    assert distance(cropped, whole) < 1 < distance(cropped[1:], whole[:-1])


@given(seed=st.integers(0, 2**32), orientation=st.sampled_from([1, 6]))
def test_a_random_crop_is_the_same_view_at_reduced_size(seed, orientation):
    read = Reader(jpeg(640, 480, orientation))
    reduced, whole = (
        transforms.augment(photo, (48, 48), "imagenet", np.random.default_rng(seed))
        for photo in (read, decode_image(read.content))
    )
    assert max(read.image.size) <= 320 and distance(reduced, whole) < 4


def test_a_large_photo_keeps_its_boxes_and_masks(monkeypatch):
    triangle = {"bbox": [700, 300, 1400, 900], "segmentation": [[700, 300, 2100, 300, 700, 1200]]}
    photo = Annotations(1, 2801, 2103, [{**triangle, "category_id": 1, "iscrowd": 0}])
    dataset = DetectionSet(
        "x", {1: "a"}, [0], lambda _: photo, lambda _: jpeg(2801, 2103), str, True
    )
    examples = DetectionExamples(dataset, ["a"], 120, with_masks=True)
    reduced = examples.load(0, None)
    monkeypatch.setattr(transforms, "_LEAST_SHORT_SIDE", 10**6)
    whole = examples.load(0, None)
    assert 0 < distance(reduced.pop("images"), whole.pop("images")) < 1
    np.testing.assert_equal(reduced, whole)
    np.testing.assert_allclose(reduced["boxes"], [[40, 17.1, 120, 68.5]], atol=0.1)


@given(
    sides=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    start=st.floats(0, 0.4),
    end=st.floats(0.6, 1),
    size=st.tuples(st.integers(8, 40), st.integers(8, 40)),
    interpolation=st.sampled_from(sorted(resizing.FILTERS)),
)
def test_quick_resizing_is_pillows_but_for_rounding(sides, start, end, size, interpolation):
    # Mid-range noise, since the two clip bicubic's overshoot at different passes.
    image = Image.fromarray((64 + pixels(1, 90)[0] / 2).astype("uint8")).crop((0, 0, *sides))
    box = np.multiply(sides * 2, [start, start, end, end])
    outer = [*np.floor(box[:2]), *np.ceil(box[2:])]
    within = tuple((box - outer[:2] * 2).tolist())
    expected = resizing.resize_exactly(image.crop(outer), within, size, interpolation)
    found = resizing.resize_quickly(image, tuple(box.tolist()), size, interpolation)
    assert np.abs(found.astype(int) - expected).max() <= 2


def test_mirroring_reverses_the_columns():
    image = pixels(1)[0, :5].astype("uint8")
    np.testing.assert_array_equal(transforms.mirror(image), image[:, ::-1])


@pytest.mark.parametrize("augmentation", ["none", "imagenet"])
def test_a_squeezed_training_view_is_of_the_squeezed_image(augmentation):
    """Squeezing makes this image's cells square, and so its stripes equally dense both ways."""
    rows, columns = np.mgrid[:64, :512]
    pixels = np.stack([rows // 4 % 2, columns // 32 % 2, 0 * rows], -1).astype("uint8") * 255
    squeezed = Preprocessing(resize="squeeze")
    for seed in range(5):
        rng = np.random.default_rng(seed)
        view = transforms.augment(Image.fromarray(pixels), (64, 64), augmentation, rng, squeezed)
        down, across = (np.diff(line > 127).sum() for line in (view[:, 0, 0], view[0, :, 1]))
        assert 0.5 < across / down < 2
