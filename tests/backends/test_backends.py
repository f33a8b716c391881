"""The core on JAX and on PyTorch. `make test-backends` runs this file once under each."""

import json
import shutil
import sys
from pathlib import Path

import keras
import layer_samples
import numpy as np
import pytest
from keras import ops

import keras_sharedbasis as sb
from parity import checks
from support import (
    ROOT,
    assert_same_weights,
    finish,
    needs_shared,
    pixels,
    run_python,
    scramble,
    start,
    striped_images,
    tiny_net,
)

BACKEND = keras.backend.backend()
OTHERS = sorted({"jax", "tensorflow", "torch"} - {BACKEND})
RELEASED = ROOT / "tests" / "releases" / "v1"
ONE_OF_EACH_FAMILY = [
    "resnet34_s48u1_double",
    "resnet50_shared_double",
    "mobilenetv2_shared_double",
    "cifar_resnet32_s16u1_double",
    "cifar_resnet34_s8u1",
    "cifar_densenet121_s16u1",
    "cifar_resnext50_s64u4",
]


@pytest.fixture(autouse=True)
def clean_slate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)


@pytest.mark.parametrize("name", ONE_OF_EACH_FAMILY)
def test_the_network_is_the_authors(name):
    checks.assert_matches_its_recording(name)


@needs_shared
def test_six_steps_follow_pytorch():
    checks.assert_follows_six_steps("cifar_resnet32_s16u1_double")


@pytest.mark.parametrize("policy", ["float32", "mixed_bfloat16"])
def test_the_penalty_counts_once_in_a_network_that_is_called_twice(policy, monkeypatch):
    keras.config.set_dtype_policy(policy)
    try:
        backbone, images = tiny_net(), keras.Input((8, 8, 3))
    finally:
        keras.config.set_dtype_policy("float32")
    model = scramble(keras.Model(images, backbone(images) - backbone(ops.flip(images, 2))))
    filters = backbone.get_layer("basis").kernel.numpy().reshape(-1, 4)
    expected = 10 * np.mean((filters.T @ filters - np.eye(4)) ** 2)
    model.compile(sb.MomentumSGD(0.0), lambda _, outputs: 0 * ops.sum(outputs, -1))
    history = model.fit(pixels(), np.zeros(4), batch_size=2, epochs=2, verbose=0).history
    assert history["loss"] == pytest.approx([expected] * 2, rel=1e-4)
    assert float(sb.orthogonality_penalty(model)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", layer_samples.SHARED)
def test_any_rank_gives_the_outputs_of_its_formula(kind):
    layer_samples.assert_follows_its_formula(kind)


@pytest.mark.parametrize("policy", ["float32", "mixed_bfloat16"])
@pytest.mark.parametrize("kind", ["vectors", "causal", "dilated volumes", "transposed 2-D"])
def test_any_rank_learns_saves_and_clones(kind, policy):
    layer_samples.assert_learns_saves_and_clones(kind, policy)


def test_padding_tokens_change_nothing():
    layer_samples.assert_ignores_masked_tokens()


def test_a_new_ortho_weight_takes_effect_in_a_running_fit():
    layer_samples.assert_a_new_ortho_weight_takes_effect()


def test_a_task_is_saved_and_loaded():
    model = tiny_net()
    sb.freeze_bases(model)
    sb.save_task_weights(model, "task.safetensors")
    before = model.get_weights()
    scramble(model.get_layer("bn0"))
    sb.load_task_weights(model, "task.safetensors")
    assert_same_weights(model.get_weights(), before, 0)


@pytest.mark.parametrize("name", ["preset", "own", "converted", "fused"])
def test_a_file_saved_on_tensorflow_gives_its_logits_here(name):
    expected = json.loads((RELEASED / "expected.json").read_text())["models"][name]["logits"]
    with np.load(RELEASED / "data.npz") as data:
        images = data["images"][:4]
    model = keras.saving.load_model(RELEASED / f"{name}.keras")
    np.testing.assert_allclose(model.predict(images, verbose=0), expected, 0, 1e-4)


def test_a_model_trained_here_gives_its_logits_elsewhere_and_exports_on_tensorflow():
    model = sb.create_model("cifar_resnet20_s4u1_double", 3, (8, 8, 3), quick_start=True)
    images, labels = striped_images(32)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(sb.MomentumSGD(0.02, weight_decay=1e-3), loss)
    losses = model.fit(images, labels, 8, epochs=4, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2
    model.save("model.keras")
    np.save("images.npy", images)
    code = """
import keras_sharedbasis as sb, keras, numpy as np
model = keras.saving.load_model("model.keras")
assert int(model.optimizer.iterations) == 16
np.save("logits.npy", model.predict(np.load("images.npy"), verbose=0))
if keras.backend.backend() == "tensorflow":
    sb.export(model, "model.tflite")
"""
    for backend in OTHERS:
        run_python(code, env={"KERAS_BACKEND": backend})
        np.testing.assert_allclose(np.load("logits.npy"), model.predict(images, verbose=0), 0, 1e-4)
    assert Path("model.tflite").exists()


def test_create_model_takes_weights_saved_on_tensorflow():
    saved = RELEASED / "preset.keras"
    model = sb.create_model("cifar_resnet20_s2u1_double", weights=saved)
    assert_same_weights(model.get_weights(), keras.saving.load_model(saved).get_weights(), 0)


@pytest.mark.parametrize(
    "use",
    [
        lambda: sb.train(sb.TrainSettings()),
        lambda: sb.search(sb.SearchSettings()),
        lambda: sb.create_detector("retinanet"),
        lambda: sb.share(tiny_net(), pixels(), 1000),
        lambda: sb.export(tiny_net(), "model.tflite"),
        lambda: sb.GradientFlow(*striped_images(4)),
    ],
    ids=["train", "search", "detector", "share", "export", "gradient flow"],
)
def test_what_needs_tensorflow_says_so(use):
    with pytest.raises(sb.UserError, match=f'TensorFlow backend, not "{BACKEND}"'):
        use()
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", ["train", "evaluate own.keras --data data.npz"])
def test_a_command_that_needs_tensorflow_says_so_in_one_line(command):
    for file in ("own.keras", "data.npz"):
        shutil.copy(RELEASED / file, file)
    result = finish(start(sys.executable, "-m", "keras_sharedbasis", *command.split()))
    result.assert_refused("KERAS_BACKEND=tensorflow")


def test_the_fast_recipe_trains_and_the_logger_gives_the_cross_entropy():
    model, data = tiny_net(), striped_images(22)
    basis = model.get_layer("basis").kernel
    basis.assign(3 * basis)
    model.get_layer("logits").kernel.regularizer = keras.regularizers.L2(0.1)
    entropy = keras.metrics.SparseCategoricalCrossentropy(from_logits=True, name="entropy")
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    optimizer = sb.ConvMuon(sb.learning_rate_schedule("fast", 0.2, steps=12), sgd_ratio=2)
    model.compile(optimizer, loss, metrics=[entropy])
    history = model.fit(*data, 8, 4, 0, [sb.PenaltyLogger()], validation_data=data).history
    assert history["penalty"][-1] < history["penalty"][0] / 4
    assert history["entropy"][-1] < history["entropy"][0] / 2
    np.testing.assert_allclose(history["task_loss"], history["entropy"], atol=1e-4)
    np.testing.assert_allclose(history["val_task_loss"], history["val_entropy"], atol=1e-4)
    for name, at_the_end in (("paper", 0.01), ("short", 0.0), ("fast", 0.0)):
        schedule = sb.learning_rate_schedule(name, 1.0, 100, model="cifar_resnet20")
        assert float(schedule(100)) == pytest.approx(at_the_end, abs=1e-6)


def test_factorize_keeps_the_function_at_full_rank_and_trains_on_load_data(tmp_path):
    layers, rng = keras.layers, np.random.default_rng(0)

    class Block(layers.Layer):
        def build(self, shape):
            self.conv = layers.Conv2D(4, 3, padding="same")
            self.conv.build(shape)

        def call(self, x):
            return x + self.conv(x)

    body = [layers.Rescaling(1 / 255), layers.Conv2D(4, 1), Block(), layers.Conv2D(4, 3)]
    head = [layers.BatchNormalization(), layers.GlobalAveragePooling2D()]
    model = keras.Sequential([keras.Input((8, 8, 3)), *body, *head])
    images = rng.integers(256, size=(20, 8, 8, 3), dtype="uint8")
    shared = sb.factorize(model, 35, 1)
    expected, found = (keras.ops.convert_to_numpy(m(images * 1.0)) for m in (model, shared))
    np.testing.assert_allclose(found, expected, 0, 1e-4)

    np.savez(tmp_path / "data.npz", images=images, labels=np.arange(20) % 4)
    basis = shared.get_layer("basis_3x3_over_4").kernel
    before = np.array(basis.numpy())
    shared.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    shared.fit(sb.load_data(tmp_path / "data.npz", image_size=8, batch_size=8), verbose=0)
    assert np.abs(basis.numpy() - before).max() > 1e-4
