"""Sizes as people type them, and scores with their intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.compression.choosing import next_size
from keras_sharedbasis.compression.scoring import Scorer, checked_labels
from keras_sharedbasis.config.limits import parse_size
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.graph.signature import Output, Signature


@pytest.mark.parametrize(
    ("text", "count"),
    [
        *[("500KB", 500_000), ("500 kb", 500_000), ("2M", 2_000_000), ("1.1MB", 1_100_000)],
        *[("256KiB", 262_144), ("98,496", 98_496), ("1e6", 10**6), ("300 bytes", 300)],
        *[("50%", 400), ("100%", 800), (0.25, 200), ("0.25", 200), (np.int64(7), 7)],
    ],
)
def test_a_size_is_read_as_it_is_meant(text, count):
    assert parse_size("max_bytes", text).of(800) == count


@pytest.mark.parametrize("text", ["", "KB", "-1", "1,5MB", "5 apples", "0", 0, np.nan, True, [1]])
def test_anything_else_is_refused(text):
    with pytest.raises(sb.UserError, match="--max-bytes"):
        parse_size("max_bytes", text)


@given(st.integers(1, 10**6), st.sampled_from([("", 0), ("KB", 1), ("M", 2)]))
def test_thousandths_of_a_unit_lose_no_byte(count, unit):
    assert parse_size("n", f"{count + 1000:d}e0{unit[0]}").of(0) == (count + 1000) * 1000 ** unit[1]
    assert parse_size("n", f"{count / 1000:.3f}KB").of(0) == count


@pytest.mark.parametrize(
    ("drop", "middle", "low", "high"),
    [
        (1.05, 1500, 1030, 1100),  # a near miss needs a little more
        (50, 1500, 1500, 1500),
        (0.95, 500, 950, 971),
        (0.2, 500, 650, 750),
        (-0.1, 500, 500, 500),
        (np.nan, 1500, 1500, 1500),
    ],
)
def test_the_next_size_follows_from_how_near_the_drop_was_to_its_limit(drop, middle, low, high):
    assert low <= next_size(1000, drop, 1, middle) <= high


def scorer_for(output, original, labels=None, metric=None):
    signature = Signature("net", (4,), "float32", (output,))
    if labels is not None:
        labels = checked_labels(np.array(labels), signature, [original])
    images = Calibration(original, np.asarray, np.arange(len(original)), labels)
    return Scorer(signature, images, [original], metric)


CLASSES = Output("scores", (3,), "softmax")
ANSWERS = np.eye(3, dtype="float32")[np.arange(200) % 3]


@pytest.mark.parametrize("form", [lambda y: y, lambda y: y[:, None], lambda y: np.eye(3)[y]])
def test_labels_of_any_form_give_top1(form):
    labels = np.where(np.arange(200) < 20, 2, np.arange(200) % 3)  # 14 are now wrong
    scorer = scorer_for(CLASSES, ANSWERS, form(labels))
    scores = scorer.scores([np.concatenate([ANSWERS[:190], np.roll(ANSWERS[190:], 1, 1)])])
    assert (scorer.measure, scorer.original_score) == ("top-1", pytest.approx(0.93))
    assert (scores.score, scores.drop) == pytest.approx((0.88, 5))
    assert 1.5 < scores.drop_interval[0] < 3.5 and 7 < scores.drop_interval[1] < 9


def test_no_fault_on_a_few_images_vouches_for_little():
    scores = scorer_for(CLASSES, ANSWERS[:30]).scores([ANSWERS[:30].copy()])
    assert scores.drop == 0 and scores.drop_interval[1] == pytest.approx(10)


def test_a_mask_is_scored_by_the_overlap_of_its_foreground():
    labels = np.zeros((5, 4, 4), int)
    labels[:, 0] = 1
    original = labels[..., None].astype("float32")
    found = np.maximum(original, np.roll(original, 1, 1))  # twice as large
    scorer = scorer_for(Output("mask", (4, 4, 1), "sigmoid"), original, labels)
    assert (scorer.measure, scorer.drop([found])) == ("IoU", pytest.approx(50))


def test_values_are_scored_against_their_spread_or_by_the_users_metric():
    output, values = Output("age", (1,), "logits"), np.array([[0.0], [20.0]] * 5, "float32")
    assert scorer_for(output, values).drop([values + 1]) == pytest.approx(10)
    own = scorer_for(output, values, metric=lambda expected, found: -np.abs(found - expected).max())
    assert own.drop([values + 0.5]) == pytest.approx(50)


@pytest.mark.parametrize("labels", [np.arange(200) % 3 + 1, np.zeros((200, 2))])
def test_labels_that_do_not_suit_the_model_are_refused(labels):
    with pytest.raises(sb.UserError, match='"scores"'):
        scorer_for(CLASSES, ANSWERS, labels)
