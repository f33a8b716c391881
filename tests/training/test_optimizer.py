import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import keras_sharedbasis as sb
from keras_sharedbasis.config.protocols import IMAGENET, MOBILE
from keras_sharedbasis.config.settings import resolve
from keras_sharedbasis.training.schedules import named_schedule
from support import assert_same_weights, striped_images, tiny_net


@given(
    momentum=st.floats(0, 1), decay=st.floats(0, 0.5), rates=st.lists(st.floats(0, 1), max_size=5)
)
def test_the_update_is_pytorchs(momentum, decay, rates):
    variable, optimizer = keras.Variable([1.0, -2.0]), sb.MomentumSGD(1, momentum, decay)
    weight, velocity = np.array([1.0, -2.0]), 0
    for rate in rates:
        optimizer.learning_rate = rate
        optimizer.apply([tf.sin(variable)], [variable])
        velocity = momentum * velocity + np.sin(weight) + decay * weight
        weight = weight - rate * velocity
    np.testing.assert_allclose(variable, weight, atol=1e-4)


def test_a_compiled_model_goes_on_alike_after_save_and_load():
    model, batch = tiny_net(), striped_images(8)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(sb.MomentumSGD(0.1, 0.8, weight_decay=0.01), loss)
    model.train_on_batch(*batch)
    model.save("model.keras")
    loaded = keras.saving.load_model("model.keras")
    for each in (model, loaded):
        each.train_on_batch(*batch)
    assert_same_weights(loaded.get_weights(), model.get_weights(), 1e-6)


@pytest.mark.parametrize(
    ("protocol", "steps", "rates"),
    [
        (IMAGENET, 1500, {0: 0.1, 599: 0.1, 600: 0.01, 1000: 1e-3, 1399: 1e-3, 1400: 1e-4}),
        (IMAGENET, 15, {5: 0.1, 6: 0.01, 10: 1e-3, 14: 1e-4}),
        (MOBILE, 300, {149: 0.1, 150: 0.01, 225: 1e-3, 285: 5e-4}),
    ],
)
def test_the_papers_schedule_scales_to_the_run(protocol, steps, rates):
    schedule = named_schedule("paper", 0.1, steps, protocol)
    assert {step: float(schedule(step)) for step in rates} == pytest.approx(rates)


def test_the_short_schedule_warms_up_and_decays():
    rates = [float(named_schedule("short", 0.2, 100, IMAGENET)(step)) for step in range(100)]
    assert 0 < rates[0] < 0.02 and rates[-1] < 1e-3
    assert (np.argmax(rates), max(rates)) == (15, pytest.approx(0.2))


@pytest.mark.parametrize(
    ("model", "images", "expected"),
    [
        ("resnet50_shared", 1_281_167, (150, 224, 1e-4, "imagenet")),
        ("mobilenetv2_shared", 1_281_167, (300, 224, 1e-5, "imagenet")),
        ("cifar_resnet56_s16u1", 45_000, (300, 32, 5e-4, "cifar")),
    ],
)
def test_the_defaults_on_the_papers_data_are_the_papers(model, images, expected):
    s = resolve(sb.TrainSettings(model=model, data="data"), images, replicas=8)
    assert (s.epochs, s.image_size, s.weight_decay, s.augmentation) == expected
    assert (s.batch_size, s.learning_rate, s.schedule, s.ortho_weight) == (256, 0.1, "paper", 10)


@pytest.mark.parametrize(
    ("name", "halfway"), [("paper", 0.01), ("short", 0.1 * 0.63683), ("fast", 0.05)]
)
def test_a_public_schedule_survives_serialisation(name, halfway):
    schedule = sb.learning_rate_schedule(name, 0.1, 100, model="cifar_resnet32_s16u1")
    schedules = keras.optimizers.schedules
    assert float(schedules.deserialize(schedules.serialize(schedule))(50)) == pytest.approx(
        halfway, 1e-4
    )


@pytest.mark.parametrize(
    ("arguments", "word"),
    [(("slow", 0.1, 9), "fast"), (("paper", 0.1, 9), "model="), (("fast", 0.1, 0), "steps")],
)
def test_a_bad_schedule_is_refused(arguments, word):
    with pytest.raises(sb.UserError, match=word):
        sb.learning_rate_schedule(*arguments)
