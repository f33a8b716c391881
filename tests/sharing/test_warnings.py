"""`share` says when its result, or its own report, should not be trusted."""

import signal

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.sharing import distillation
from support import CIFAR10_TEST, assert_same_weights, needs_shared, pixels, scramble

IMAGES = tf.image.resize(pixels(200, 3), (12, 12)).numpy()


def net(*head):
    convs = [layers.Conv2D(16, 3, activation="tanh") for _ in range(3)]
    return scramble(
        keras.Sequential([keras.Input((12, 12, 3)), layers.Rescaling(1 / 64, -2), *convs, *head])
    )


def classifier():
    return net(layers.GlobalAveragePooling2D(), layers.Dense(4, use_bias=False))


@needs_shared
@pytest.mark.slow
def test_a_trained_network_is_warned_of_when_it_is_ruined_or_shown_one_scene(capsys):
    with np.load(CIFAR10_TEST) as data:
        images = data["images"][:100].astype("float32")
    model = sb.create_model("cifar_resnet20", weights="cifar10")
    conversion = sb.Conversion(model, images)
    assert not conversion.within(max_macs=0.95)[1].warnings
    assert "warning" not in capsys.readouterr().err
    (warning,) = conversion.within(max_macs=0.06)[1].warnings
    assert "agrees with the original on only" in warning and warning in capsys.readouterr().err

    frames = images[:1] + np.random.default_rng(0).normal(0, 2, (100, 32, 32, 3))
    sb.Conversion(model, frames.clip(0, 255))
    assert "warning: The calibration images hardly vary" in capsys.readouterr().err


def test_images_that_all_get_one_answer_are_warned_of_though_the_agreement_is_whole(capsys):
    model = net(layers.GlobalAveragePooling2D(), layers.Dense(4))
    model.layers[-1].bias.assign([100, 0, 0, 0])
    sb.share(model, IMAGES, 0.5, verbose=False)
    assert "warning: The original model gives all 20 images the same" in capsys.readouterr().err


@pytest.mark.parametrize("level", [0, 128])
def test_blank_images_get_a_warning_and_no_error_of_linear_algebra(level, capsys):
    model = keras.Sequential(
        [keras.Input((12, 12, 3)), layers.Rescaling(1 / 255), *classifier().layers[1:]]
    )
    try:
        sb.share(model, 0 * IMAGES[:30] + level, 0.5)
    except sb.UserError as refusal:
        assert "too little variation" in str(refusal)
    assert "warning: The calibration images are blank" in capsys.readouterr().err


def test_a_mask_is_judged_by_its_overlap():
    report = sb.Conversion(net(layers.Conv2D(1, 1, activation="sigmoid")), IMAGES).within(0.08)[1]
    assert report.outputs[0].overlap < 0.85 and "overlap" in str(report) and report.warnings


def test_a_large_offset_does_not_hide_the_error_of_a_value():
    model = net(layers.GlobalAveragePooling2D(), layers.Dense(1))
    model.layers[-1].bias.assign([1000])
    report = sb.Conversion(model, IMAGES).within(0.08)[1]
    assert report.output_error < 0.001 and report.outputs[0].error_to_spread > 0.25
    assert report.warnings


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
def test_a_signal_during_distillation_saves_the_best_state_so_far(number, cli, monkeypatch):
    def schedule_then_signal(progress, steps):
        if steps == 40:
            signal.raise_signal(number)
        return 1.0

    monkeypatch.setattr(distillation, "_schedule", schedule_then_signal)
    classifier().save("model.keras")
    np.savez("images.npz", images=IMAGES.astype("uint8"), labels=np.arange(200) % 4)
    command = ("share", "model.keras", "--data", "images.npz", "--max-parameters", 0.2, "--output")
    result = cli(*command, "stopped.keras", "--distill-epochs", 1000)
    assert result.status == 128 + number and "stopped.keras" in result.err.splitlines()[-1]
    assert "for 41 steps" in result.out and "kept step 41" in result.out

    assert cli(*command, "fitted.keras").status == 0
    fitted, stopped = (keras.saving.load_model(f"{name}.keras") for name in ("fitted", "stopped"))
    with pytest.raises(AssertionError):
        assert_same_weights(fitted.get_weights(), stopped.get_weights(), 1e-4)
