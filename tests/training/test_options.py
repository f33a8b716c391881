"""Label smoothing, mixup, class weights, a teacher and the moving average."""

import json
import signal
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

import keras_sharedbasis as sb
from keras_sharedbasis.config.class_weights import parse_class_weights
from keras_sharedbasis.config.settings import OPTION_DEFAULTS
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.training import reporting
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.objective import Objective, class_weights
from keras_sharedbasis.training.teacher import Teacher, load_teacher
from keras_sharedbasis.training.trainer import Observer, Trainer
from support import assert_same_weights, saved_weights, tiny_net

LABELS = np.array([0, 0, 0, 0, 1, 2], "int32")
IMAGES = ImageSet("x", ("r", "g", "b"), LABELS, str, str)
# Each image has the colour of its class, so a blend shows its own proportions.
BATCH = {
    "images": tf.constant(np.tile(255 * np.eye(3)[LABELS, None, None], (1, 8, 8, 1)), tf.uint8),
    "labels": tf.constant(LABELS),
}
MIX = np.random.default_rng(0).normal(size=(3, 3)).astype("float32")


def colours(images):
    return tf.reduce_mean(tf.cast(images, tf.float32), (1, 2)) / 255


def colour_reader(names=("r", "g", "b"), order=(0, 1, 2), size=8):
    """A classifier whose logits are the mean colours, in that order."""
    images = keras.Input((size, size, 3))
    x = keras.layers.GlobalAveragePooling2D()(keras.layers.Rescaling(1 / 255)(images))
    head = keras.layers.Dense(len(order), use_bias=False)
    model = keras.Model(images, head(x), name="reader")
    head.set_weights([20 * np.eye(3)[:, order]])
    return with_metadata(model, class_names=names) if names else model


@given(
    smoothing=st.sampled_from([0, 0.1]),
    mixup=st.sampled_from([0, 0.4]),
    weight=st.sampled_from([1, 3]),
    teacher_weight=st.sampled_from([0, 0.3, 1]),
)
def test_the_loss_and_its_gradient_follow_the_formula(smoothing, mixup, weight, teacher_weight):
    settings = sb.TrainSettings(
        label_smoothing=smoothing,
        mixup=mixup,
        class_weights=f"g={weight}",
        teacher="any.keras",
        teacher_weight=teacher_weight,
        teacher_temperature=2,
    )
    seen = {}

    def student(images):
        seen["colours"], seen["logits"] = colours(images).numpy(), colours(images) @ MIX
        tape.watch(seen["logits"])
        return seen["logits"]

    objective = Objective(settings, IMAGES, lambda images: 4 * colours(images))
    with tf.GradientTape() as tape:
        loss, _ = objective(student, objective.mix(BATCH))
    blends, logits = seen["colours"], seen["logits"].numpy()
    assert (blends.max(1) < 0.999).any() == bool(mixup)
    targets = (blends * [1, weight, 1]) @ ((1 - smoothing) * np.eye(3) + smoothing / 3)
    weights = targets.sum(1, keepdims=True)
    taught, soft = log_softmax(4 * blends / 2, 1), log_softmax(logits / 2, 1)
    by_labels, by_teacher = -targets * log_softmax(logits, 1), 4 * np.exp(taught) * (taught - soft)
    expected = (1 - teacher_weight) * by_labels + teacher_weight * weights * by_teacher
    assert float(loss) == pytest.approx(expected.sum(1).mean(), rel=1e-4)
    gradient = (1 - teacher_weight) * (weights * np.exp(log_softmax(logits, 1)) - targets)
    gradient += teacher_weight * weights * 2 * (np.exp(soft) - np.exp(taught))
    np.testing.assert_allclose(tape.gradient(loss, seen["logits"]), gradient / 6, atol=1e-5)


def test_balanced_weights_give_each_class_the_same_total_and_average_one():
    assert class_weights("balanced", IMAGES).tolist() == [0.5, 2, 2]


@given(
    st.dictionaries(
        st.sampled_from(["a", "7", "tench, Tinca", "é b"]), st.floats(1e-3, 1e3), min_size=1
    )
)
def test_listed_class_weights_are_read_back(weights):
    assert parse_class_weights(",".join(f"{k}={v}" for k, v in weights.items())) == weights


@pytest.mark.parametrize(
    "bad",
    [
        {"label_smoothing": 1},
        {"mixup": float("nan")},
        {"ema_momentum": 1},
        {"teacher_weight": 2, "teacher": "run"},
        {"teacher_temperature": 0, "teacher": "run"},
        {"teacher_weight": 0.2},
        {"mixup": 0.2, "detector": "retinanet"},
        {"schedule": "fast", "detector": "retinanet"},
        *({"class_weights": text} for text in ("2,1", "a=0", "a=1,a=2", "a=1,b", "a=x", "=1")),
    ],
)
def test_a_bad_option_is_refused_by_its_flag(bad):
    with pytest.raises(sb.UserError, match="--" + next(iter(bad)).replace("_", "-")):
        sb.TrainSettings(**bad)


def test_a_teacher_is_matched_by_class_name_and_sees_its_own_size():
    teacher = Teacher(colour_reader(("b", "r", "g"), (2, 0, 1), size=12), IMAGES)
    np.testing.assert_allclose(teacher(BATCH["images"]), 20 * np.eye(3)[LABELS], atol=1e-4)


def test_a_teacher_without_class_names_is_said_to_be_taken_in_order(capsys):
    Teacher(colour_reader(None), IMAGES)
    assert "assuming that they are r, g, b" in capsys.readouterr().err


def test_the_shipped_teacher_is_the_students_baseline():
    settings = sb.TrainSettings("cifar_resnet20_s8u1", teacher="cifar10")
    assert load_teacher(settings).name == "cifar_resnet20"


@pytest.fixture
def train(cli, tiny_file, stripes):
    fixed = ("--weights", tiny_file, "--data", stripes, "--batch-size", 16, "--epochs", 3)
    return lambda *flags: cli("train", *fixed, "--learning-rate", 0.1, *flags)


def test_options_that_do_not_fit_the_data_are_refused_before_anything_is_written(train):
    colour_reader(("r", "g", "x")).save("renamed.keras")
    colour_reader(None, (0, 1)).save("fewer.keras")
    Path("weights.pth").touch()
    train("--teacher", "renamed.keras").assert_refused("r, g, x", "r, g, b")
    train("--teacher", "fewer.keras").assert_refused("has 2 classes")
    train("--teacher", "weights.pth").assert_refused("weights.pth", "not a whole model")
    train("--teacher", "absent").assert_refused("absent", "does not exist")
    train("--class-weights", "x=2").assert_refused('"x"', "r, g, b")
    train("--mixup", 0.2, "--batch-size", 1).assert_refused("--mixup")
    assert not Path("runs").exists()


def test_the_student_learns_the_teachers_answers_and_a_poor_teacher_is_warned_of(train):
    colour_reader(order=(1, 2, 0)).save("wrong.keras")
    flags = ("--teacher", "wrong.keras", "--teacher-weight", 1, "--epochs", 8, "--output", "run")
    result = train(*flags, "--learning-rate", 0.02)
    assert result.status == 0, result.err
    assert "scores 0.00% on validation" in result.err and "hardly better" in result.err
    history = json.loads(Path("run/metrics.json").read_text())["history"]
    assert history[-1]["top1"] < 0.05
    assert history[-1]["distillation_loss"] < history[0]["distillation_loss"] / 2


@pytest.mark.parametrize(
    "devices",
    [
        (),
        pytest.param(("--replicas", 2, "--precision", "mixed_bfloat16"), marks=pytest.mark.slow),
        pytest.param(("--replicas", 2, "--precision", "mixed_float16"), marks=pytest.mark.slow),
        pytest.param(("--xla", "--accumulation-steps", 2), marks=pytest.mark.slow),
    ],
)
def test_a_fast_run_with_every_option_resumes_exactly(train, tiny_file, monkeypatch, devices):
    """It traces three trainings, which is why one test takes all the options."""
    tiny_net(dropout=0.3).save(tiny_file)
    colour_reader().save("teacher.keras")
    options = ("--label-smoothing", 0.1, "--mixup", 0.4, "--ema-momentum", 0.7, *devices)
    options += ("--class-weights", "r=2", "--teacher", "teacher.keras", "--schedule", "fast")
    options += ("--epochs", 4, "--learning-rate", 0.02)
    unbroken = train(*options, "--output", "unbroken")
    assert "val_top1: 100.00%" in unbroken.out, unbroken.err

    def stop_in_the_second_epoch(_):
        if next(steps) == 8:
            signal.raise_signal(signal.SIGTERM)

    steps = iter(range(1, 1000))
    monkeypatch.setattr(reporting.ProgressBar, "after_step", stop_in_the_second_epoch)
    assert train(*options, "--output", "run").status == 128 + signal.SIGTERM
    with np.load("run/checkpoint.npz") as arrays:  # the average, and not the weights in training
        best = [arrays[f"best_{i}"] for i in range(len(saved_weights("run")))]
        assert_same_weights(saved_weights("run"), best, 0)
        assert not np.array_equal(best[0], arrays["variable_0"])
    original = Path("teacher.keras").read_bytes()
    colour_reader(size=12).save("teacher.keras")
    train(*options, "--output", "run").assert_refused("teacher", "has changed")
    Path("teacher.keras").write_bytes(original)
    assert "Resuming at step 8" in train(*options, "--output", "run").err
    assert_same_weights(saved_weights("run"), saved_weights("unbroken"), 0)


def test_the_average_is_kept_with_its_own_statistics_and_leaves_training_alone(stripes):
    images = keras.Input((8, 8, 3))
    pooled = keras.layers.GlobalAveragePooling2D()(keras.layers.Rescaling(1 / 255)(images))
    features = keras.layers.Dense(4, name="features")(pooled)
    normalized = keras.layers.BatchNormalization(momentum=0.0, name="bn")(features)
    keras.Model(images, keras.layers.Dense(3)(normalized)).save("net.keras")

    def run(**more):
        settings = sb.TrainSettings(
            weights="net.keras", data=stripes, batch_size=16, epochs=2, learning_rate=0.1, **more
        )
        trainer, kernels = Trainer(Classification(settings, 1), Devices()), []
        recorder = Observer()
        recorder.after_step = lambda: kernels.append(trainer.model.get_weights()[0])
        trainer.run([recorder])
        return trainer, kernels

    (trainer, kernels), (_, plain_kernels) = run(ema_momentum=0.6), run()
    assert_same_weights(kernels, plain_kernels, 0)
    steps, average = trainer.progress.best_epoch * trainer.steps_per_epoch, kernels[0]
    for kernel in kernels[1:steps]:
        average = 0.6 * average + 0.4 * kernel
    np.testing.assert_allclose(trainer.model.get_weights()[0], average, atol=1e-6)
    (last,) = trainer.batches(range(steps - 1, steps))
    expected = trainer.model.get_layer("features")(colours(last["images"])).numpy().mean(0)
    np.testing.assert_allclose(trainer.model.get_layer("bn").moving_mean, expected, atol=1e-5)


def test_a_run_stored_without_the_options_resumes_only_without_them(train):
    train("--epochs", 1, "--output", "run")
    config = json.loads(Path("run/config.json").read_text())
    assert {name: config.pop(name) for name in OPTION_DEFAULTS} == OPTION_DEFAULTS
    Path("run/config.json").write_text(json.dumps(config))
    train("--epochs", 1, "--output", "run", "--mixup", 0.2).assert_refused("--mixup was 0.0")
    assert train("--epochs", 1, "--output", "run").status == 0
