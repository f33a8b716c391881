"""One basis, many tasks."""

from pathlib import Path

import keras
import numpy as np
import pytest
import safetensors.numpy

import keras_sharedbasis as sb
from support import assert_same_weights, pixels, scramble, striped_images, tiny_net


def start(classes=3, seed=0):
    """The same frozen weights each time, whatever the head."""
    keras.utils.set_random_seed(seed)
    return tiny_net(classes=classes)


def test_a_task_trains_and_keeps_only_its_own_weights():
    model = start()
    sb.freeze_bases(model, convolutions=True)
    frozen = [model.get_layer(name) for name in ("basis", "stem")]
    before = [weight for layer in frozen for weight in layer.get_weights()]
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(*striped_images(16), batch_size=8, verbose=0)
    assert_same_weights([weight for layer in frozen for weight in layer.get_weights()], before, 0)

    assert (
        sb.save_task_weights(model, "task.safetensors") == Path("task.safetensors").stat().st_size
    )
    stored = sum(array.size for array in safetensors.numpy.load_file("task.safetensors").values())
    assert stored == model.count_params() - sum(weight.size for weight in before)
    other = start()
    assert np.abs(other(pixels()) - model(pixels())).max() > 1e-3
    sb.load_task_weights(other, "task.safetensors")
    np.testing.assert_array_equal(other(pixels()), model(pixels()))


def test_only_bases_are_frozen_by_default_at_any_depth():
    inner = tiny_net()
    sb.freeze_bases(keras.Sequential([keras.Input((8, 8, 3)), inner]))
    assert [layer.name for layer in inner.layers if not layer.trainable] == ["basis"]


@pytest.mark.parametrize(
    ("options", "message"), [({"seed": 1}, "other frozen weights"), ({"classes": 5}, "classes")]
)
def test_a_task_of_another_model_is_refused_and_changes_nothing(options, message):
    model = start()
    sb.freeze_bases(model)
    scramble(model.get_layer("bn0"))
    sb.save_task_weights(model, "task.safetensors")
    other = start(**options)
    before = other.get_weights()
    with pytest.raises(sb.UserError, match=message):
        sb.load_task_weights(other, "task.safetensors")
    assert_same_weights(other.get_weights(), before, 0)


def test_misuse_is_explained():
    model = tiny_net()
    with pytest.raises(sb.UserError, match="no frozen weights"):
        sb.save_task_weights(model, "task.safetensors")
    with pytest.raises(sb.UserError, match="no shared basis"):
        sb.freeze_bases(model.get_layer("stem"))
    Path("text.safetensors").write_text("not weights")
    safetensors.numpy.save_file({"a": np.ones(1)}, "other.safetensors")
    for name in ("absent", "text", "other"):
        with pytest.raises(sb.UserError, match=f'Cannot read "{name}'):
            sb.load_task_weights(model, f"{name}.safetensors")
