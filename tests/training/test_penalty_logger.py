from pathlib import Path

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from support import striped_images

LOSS = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
DATA = striped_images(22)  # so that the last batch is smaller


def compiled(optimizer, **options):
    """Its penalty starts large, and it has a regulariser too."""
    images = keras.Input((8, 8, 3))
    x, basis = keras.layers.Rescaling(1 / 255)(images), sb.SharedBasis(4)
    x = keras.layers.GlobalAveragePooling2D()(sb.CoefficientConv(4)([x, basis(x)]))
    head = keras.layers.Dense(3, kernel_regularizer=keras.regularizers.L2(0.5))
    model = keras.Model(images, head(x))
    basis.kernel.assign(3 * basis.kernel)
    metric = keras.metrics.SparseCategoricalCrossentropy(from_logits=True, name="entropy")
    model.compile(optimizer, LOSS, metrics=[metric], **options)
    return model


def fit(model, *callbacks, epochs=2, **options):
    callbacks = [sb.PenaltyLogger(), *callbacks]
    return model.fit(*DATA, 8, epochs, 0, callbacks, validation_data=DATA, **options).history


def test_the_task_loss_is_the_cross_entropy_while_the_penalty_falls_fast():
    model = compiled(keras.optimizers.SGD(0.005))
    history = fit(model)
    assert history["penalty"][0] > 2 * history["penalty"][1] > 2 * sb.orthogonality_penalty(model)
    np.testing.assert_allclose(history["task_loss"], history["entropy"], atol=1e-4)
    np.testing.assert_allclose(history["val_task_loss"], history["val_entropy"], atol=1e-4)
    assert len(model.evaluate(*DATA, verbose=0, callbacks=[sb.PenaltyLogger()])) == 2


def test_the_penalty_leaves_out_other_regularisers_and_other_callbacks_see_the_logs():
    model = compiled(keras.optimizers.SGD(0.0))
    stop = keras.callbacks.EarlyStopping("val_task_loss", min_delta=10, mode="min")
    save = keras.callbacks.ModelCheckpoint("{val_task_loss:.3f}.weights.h5", save_weights_only=True)
    history = fit(model, stop, save, epochs=5)
    assert history["penalty"] == pytest.approx([float(sb.orthogonality_penalty(model))] * 2)
    assert Path(f"{history['val_task_loss'][0]:.3f}.weights.h5").exists()


def test_averaged_weights_are_validated_with_their_own_penalty():
    model = compiled(keras.optimizers.SGD(0.005, use_ema=True, ema_momentum=0.9))
    history = fit(model, keras.callbacks.SwapEMAWeights(), validation_freq=2)
    np.testing.assert_allclose(history["val_task_loss"], history["val_entropy"], atol=1e-4)


def test_several_steps_in_one_execution_are_refused():
    with pytest.raises(sb.UserError, match="steps_per_execution=1"):
        fit(compiled("sgd", steps_per_execution=2))


@pytest.mark.slow
def test_a_preset_with_a_penalty_of_over_100_shows_its_cross_entropy():
    model = sb.create_model("cifar_resnet20_s8u1", input_shape=(8, 8, 3))
    model.compile("adam", LOSS)
    history = fit(model, epochs=1)
    assert history["penalty"][0] > 100
    np.testing.assert_allclose(history["val_task_loss"][0], LOSS(DATA[1], model(DATA[0])), 1e-3)
