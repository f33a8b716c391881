"""What a model from elsewhere means is known, is stated with a flag, or is said to be assumed."""

import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from PIL import Image
from safetensors.numpy import save_file

from keras_sharedbasis.data.calibration import calibration_from_data
from keras_sharedbasis.graph.signature_edits import with_metadata
from parity import fixtures
from support import finish, start

RGB = 215 * np.eye(3) + 20


def put(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.asarray(pixels, "uint8")).save(path)


def colour_folders(names, colours):
    for name, colour in zip(names, colours, strict=True):
        put(f"data/{name}/0.png", np.full((8, 8, 3), colour))


def stock_model(pool, kernel, bias, activation="softmax", loss=None, file="m.keras"):
    head = layers.Dense(len(bias), activation, name="top")
    model = keras.Sequential([keras.Input((8, 8, 3)), layers.Rescaling(1 / 255), pool, head])
    head.set_weights([np.asarray(kernel), np.asarray(bias)])
    if loss:
        model.compile(loss=loss)
    model.save(file)
    return model


def nearest_colour(colours):
    """A model whose classes are these colours, in this order."""
    points = np.asarray(colours) / 255
    return stock_model(layers.GlobalAveragePooling2D(), 20 * points.T, -10 * (points**2).sum(1))


def top1(result):
    return result.json()["top1"]


@pytest.fixture
def evaluate(cli):
    return lambda *flags, file="m.keras": cli("evaluate", file, "--data", "data", "--json", *flags)


def test_numbered_folders_that_keras_orders_otherwise_get_a_notice_and_a_flag(evaluate):
    colours = [(r, g, b) for r in (20, 235) for g in (20, 235) for b in (20, 128, 235)]
    colour_folders(range(12), colours)
    order = keras.utils.image_dataset_from_directory("data", verbose=False).class_names
    nearest_colour([colours[int(name)] for name in order])
    assumed = evaluate()
    assert "order (0, 1, 10, 11, 2" in assumed.err and "--labels" in assumed.err
    Path("order.txt").write_text("\n".join(order))
    stated = evaluate("--labels", "order.txt")
    assert (top1(assumed), top1(stated), stated.err) == (2 / 12, 1, "")


def test_labels_beside_the_model_give_its_order_and_go_into_its_file(cli, evaluate):
    colour_folders(["cat", "ant", "bee"], RGB)
    nearest_colour(RGB)
    Path("labels.txt").write_text("0 cat\n1 ant\n2 bee\n")
    result = evaluate()
    assert top1(result) == 1 and "labels.txt" in result.err
    assert cli("export", "m.keras", "--output", "m.tflite").status == 0
    Path("labels.txt").write_text("ant\nbee\ncat\n")  # a model's own names win
    assert top1(evaluate(file="m.tflite")) == 1


def test_labels_that_do_not_fit_are_passed_over_aloud_or_refused_if_given(evaluate):
    colour_folders(["ant", "bee", "cat"], RGB)
    nearest_colour(RGB)
    Path("labels.txt").write_text("dog\nfox\n")
    result = evaluate()
    assert top1(result) == 1 and "Not using the labels" in result.err and "in order" in result.err
    evaluate("--labels", "labels.txt").assert_refused("2 names", "3 classes")
    evaluate("--labels", "none.txt").assert_refused("none.txt")


def test_another_converters_file_is_evaluated_with_its_labels(evaluate):
    colour_folders(["cat", "ant", "bee"], RGB)
    converter = tf.lite.TFLiteConverter.from_keras_model(nearest_colour(RGB))
    Path("m.tflite").write_bytes(converter.convert())
    assumed = evaluate(file="m.tflite")
    assert "--pixels" in assumed.err and "--labels" in assumed.err and top1(assumed) == 0
    Path("labels.txt").write_text("cat\nant\nbee\n")
    assert top1(evaluate("--pixels", "0..255", file="m.tflite")) == 1


def test_labels_name_the_classes_of_the_chosen_head(cli):
    images = keras.Input((8, 8, 3))
    colour = layers.GlobalAveragePooling2D(name="colour")(layers.Rescaling(1 / 255)(images))
    keras.Model(images, [layers.Dense(2, "softmax")(colour), colour]).save("m.keras")
    colour_folders(["g"], RGB[1:2])
    Path("rgb.txt").write_text("red\ngreen\nblue\n")
    result = cli("predict", "m.keras", "data", "--head", "colour", "--labels", "rgb.txt", "--json")
    assert result.json()[0]["label"] == "green"


def test_the_names_that_a_checkpoint_is_presumed_to_have_are_said(cli):
    save_file(fixtures.state_dict("cifar_resnet32"), "w.safetensors")
    colour_folders(["g"], RGB[1:2])
    result = cli("predict", "--model", "cifar_resnet32", "--weights", "w.safetensors", "data")
    assert result.status == 0 and "assuming airplane" in result.err and "--labels" in result.err


@pytest.fixture
def marked_edges():
    """Wide images whose class is at an edge, and a model that was trained on them squeezed."""
    for name, columns in (("0", slice(0, 6)), ("1", slice(26, 32))):
        pixels = np.zeros((8, 32, 3))
        pixels[:, columns] = 250
        put(f"data/{name}/0.png", pixels)
    kernel = np.zeros((8, 8, 3, 2))
    kernel[:, 0, :, 0] = kernel[:, -1, :, 1] = 1
    return stock_model(layers.Flatten(), kernel.reshape(-1, 2), [0, 0])


def test_a_crop_is_said_to_be_assumed_until_a_flag_settles_it(cli, evaluate, marked_edges):
    assumed, cropped, squeezed = (
        evaluate(),
        evaluate("--resize", "crop"),
        evaluate("--resize", "squeeze"),
    )
    assert "assuming a centre crop" in assumed.err and "--resize squeeze" in assumed.err
    assert cropped.err == squeezed.err == ""
    assert (top1(assumed), top1(cropped), top1(squeezed)) == (0.5, 0.5, 1)
    answers = cli("predict", "m.keras", "data", "--resize", "squeeze", "--json").json()
    assert [answer["label"] for answer in answers] == ["0", "1"]


def test_squeezing_goes_into_an_exported_file_and_its_calibration(cli, evaluate, marked_edges):
    assert cli("export", "m.keras", "--resize", "squeeze", "--output", "m.tflite").status == 0
    result = evaluate(file="m.tflite")
    assert top1(result) == 1 and "--resize" not in result.err
    squeezed = with_metadata(marked_edges, resize="squeeze")
    assert calibration_from_data("data", None, squeezed, 2).extremes()[1] == 250
    assert calibration_from_data("data", None, marked_edges, 2).extremes()[1] == 0


def test_images_of_the_models_own_shape_need_no_notice(evaluate):
    colour_folders(range(3), RGB)
    nearest_colour(RGB)
    assert evaluate().err == ""


def regressor(values, **options):
    colour_folders(range(2), RGB[:2])
    kernel = np.zeros((3, len(values)))
    stock_model(layers.GlobalAveragePooling2D(), kernel, values, None, **options)


@pytest.fixture
def predict(cli):
    return lambda *flags, file="m.keras": cli("predict", file, "data/0/0.png", *flags)


def test_one_linear_unit_is_shown_as_its_value_with_a_notice(predict, evaluate):
    regressor([35.0])
    assumed = predict()
    assert "35" in assumed.out and "100" not in assumed.out and "--predicts" in assumed.err
    assert "--predicts class" in evaluate().err
    value, label = (predict("--predicts", kind, "--json") for kind in ("value", "class"))
    assert value.json() == [{"file": "data/0/0.png", "value": 35}] and value.err == ""
    assert label.json()[0]["label"] == "1" and "value" not in label.json()[0] and label.err == ""


@pytest.mark.parametrize(
    ("file", "loss"), [("m.keras", "mse"), ("m.keras", keras.losses.Huber()), ("m.h5", "mae")]
)
def test_the_loss_that_a_model_was_trained_with_shows_a_regressor(predict, evaluate, file, loss):
    regressor([35.0], loss=loss, file=file)
    result = predict("--json", file=file)
    assert result.json() == [{"file": "data/0/0.png", "value": 35}] and result.err == ""
    evaluate(file=file).assert_refused("predicts values", "--predicts class")
    assert top1(evaluate("--predicts", "class", file=file)) == 0.5


def test_several_linear_units_may_be_classes_whatever_their_loss(predict):
    regressor([35.0, -2], loss="mse")
    assumed, stated = predict("--json"), predict("--predicts", "value", "--json")
    assert assumed.json()[0]["label"] == "0" and "--predicts class or value" in assumed.err
    assert stated.json()[0]["values"] == [35, -2] and stated.err == ""


def test_logits_are_assumed_to_be_classes_unless_the_loss_shows_it(predict):
    regressor([3.0, -2])
    assert "--predicts class or value" in predict().err
    regressor([3.0], loss=keras.losses.BinaryCrossentropy(from_logits=True))
    result = predict("--json")
    assert result.json()[0]["label"] == "1" and "value" not in result.json()[0] and result.err == ""
    predict("--predicts", "mask").assert_refused("cannot be a mask")


def test_a_result_never_replaces_the_label_table_or_the_labels(cli):
    colour_folders(["ant", "bee", "cat"], RGB)
    nearest_colour(RGB)
    inputs = {
        "table.csv": "file,label\n"
        + "".join(f"data/{c}/0.png,{c}\n" for c in ("ant", "bee", "cat")),
        "names.csv": "ant\nbee\ncat\n",
    }
    for name, text in inputs.items():
        Path(name).write_text(text)
    for name, text in inputs.items():
        flags = ("--data", "table.csv", "--labels", "names.csv", "--confusion-matrix", name)
        cli("evaluate", "m.keras", *flags).assert_refused("would replace", name)
        assert Path(name).read_text() == text


@pytest.mark.parametrize("command", ["train", "evaluate --data .", "export --output m.onnx"])
def test_missing_weights_are_refused_before_tensorflow_starts(command):
    flags = (*command.split(), "--model", "resnet18", "--weights", "none.pth")
    result = finish(start(sys.executable, "-X", "importtime", "-m", "keras_sharedbasis", *flags))
    assert result.status == 2 and '"none.pth" does not exist' in result.err
    assert "| tensorflow" not in result.err.replace("  ", "") and " keras\n" not in result.err
