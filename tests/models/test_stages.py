"""A network states its stages, and they stay with it."""

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.config.shipped import shipped_file
from support import pixels, scramble

WIDTHS = {"stage1": 8, "stage2": 16, "stage3": 24, "stage4": 32}


def build(x, plan):
    """No layer's name tells its stage."""
    x = keras.layers.Conv2D(8, 2, 2, name="a")(x)
    for width, name in zip(WIDTHS.values(), "bcde", strict=True):
        x = keras.layers.Conv2D(width, 3, 2, "same", activation="relu", name=name)(x)
        plan.end_stage(x)
    return x


@pytest.fixture
def model():
    sb.register_family("staged", build, widths=list(WIDTHS.values()))
    return scramble(sb.create_model("staged"))


def widths_of(model):
    return {name: value.shape[-1] for name, value in sb.feature_extractor(model).output.items()}


def test_stages_survive_sharing_and_saving(model):
    shared = sb.share(model, pixels(20, 32), 0.6)
    shared.save("shared.keras")
    assert widths_of(model) == widths_of(keras.saving.load_model("shared.keras")) == WIDTHS


def test_a_detector_freezes_what_its_first_stage_depends_on(model):
    backbone = sb.create_detector("retinanet", model, classes=1).backbone
    assert [layer.name for layer in backbone.layers if layer.trainable_weights] == ["c", "d", "e"]


def test_a_file_that_states_no_stages_still_has_them():
    """As in the files of earlier releases."""
    saved = keras.saving.load_model(shipped_file("cifar_resnet20"))
    saved.layers[1].stage_ends = ()
    built = sb.create_model("cifar_resnet20", weights="cifar10")
    found, wanted = (sb.feature_extractor(model)(pixels(1, 32)) for model in (saved, built))
    assert list(found) == ["stage1", "stage2", "stage3"]
    for stage in wanted:
        np.testing.assert_array_equal(found[stage], wanted[stage])
