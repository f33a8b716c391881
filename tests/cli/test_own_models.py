"""`evaluate`, `predict` and `export` on models as their owners bring them."""

import zipfile
from pathlib import Path

import keras
import numpy as np
import onnx
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from ai_edge_litert.tools import flatbuffer_utils
from keras import layers, ops
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import litert, onnx_file
from keras_sharedbasis.graph.signature_edits import with_metadata
from support import pixels, striped_images, write_class_folders

PHOTO = striped_images(1)[0].astype("float32")


@pytest.fixture(autouse=True)
def photo(clean_slate):
    Image.fromarray(PHOTO[0].astype("uint8")).save("photo.png")


def net(head=None, first=None, shape=(8, 8, 3)):
    images = keras.Input(shape)
    x = layers.Conv2D(4, 3)((first or layers.Rescaling(1 / 255))(images))
    return keras.Model(images, (head or layers.Dense(3))(layers.GlobalAveragePooling2D()(x)))


def biased(values, activation=None, name=None):
    bias = keras.initializers.Constant(values)
    return layers.Dense(len(values), activation, bias_initializer=bias, name=name)


def saved(model, path="m.keras"):
    model.save(path)
    return path


class Block(layers.Layer):
    def __init__(self, **options):
        super().__init__(**options)
        self.conv = layers.Conv2D(3, 3, padding="same")

    def build(self, shape):
        self.conv.build(shape)

    def call(self, x):
        return x + self.conv(x)


@pytest.fixture
def predict(cli):
    return lambda file, *flags: cli("predict", file, "photo.png", "--json", *flags).json()[0]


@pytest.mark.parametrize("activation", ["sigmoid", None])
def test_one_unit_is_two_classes_and_a_missed_class_shows(cli, predict, activation):
    model = net(biased([3.0], activation))
    answer, output = predict(saved(model)), float(model(PHOTO)[0, 0])
    assert answer["label"] == "1"
    assert answer["probability"] == pytest.approx(
        output if activation else 1 / (1 + np.exp(-output)), 1e-4
    )
    np.savez("rare.npz", images=striped_images(10)[0], labels=[0] + [1] * 9)
    figures = cli("evaluate", "m.keras", "--data", "rare.npz", "--json").json()
    assert (figures["top1"], figures["balanced_top1"]) == (0.9, 0.5)
    assert [tuple(row.values()) for row in figures["per_class"]] == [("0", 1, 0), ("1", 9, 1)]


def test_evaluate_names_its_split_and_prints_each_recall(cli, tmp_path):
    saved(with_metadata(net(biased([0.0, 9, 0])), class_names=["r", "g", "b"]))
    write_class_folders(tmp_path / "data/train")
    write_class_folders(tmp_path / "data/val", ("r", "g"), each=2)
    lines = [line.split() for line in cli("evaluate", "m.keras", "--data", "data").out.splitlines()]
    assert ["split:", "val"] in lines and ["balanced_top1:", "50.00%"] in lines
    assert lines[-2:] == [["r", "2", "0.00%"], ["g", "2", "100.00%"]]
    assert cli("evaluate", "m.keras", "--data", "data/val", "--json").json()["split"] == "all"


def test_a_models_white_level_goes_with_it_into_its_file(cli):
    model = net(layers.Dense(3, "softmax"))
    saved(with_metadata(model, white_level=4095))
    Image.fromarray(np.full((8, 8), 819, "uint16")).save("dim.png")
    assert cli("export", "m.keras", "--output", "m.tflite").status == 0
    for file, flags, gray in (
        ("m.keras", (), 51),
        ("m.tflite", (), 51),
        ("m.keras", ("--white-level", 819), 255),
    ):
        (answer,) = cli("predict", file, "dim.png", "--json", *flags).json()
        assert answer["probability"] == pytest.approx(np.max(model(PHOTO * 0 + gray)), 1e-5)


def test_probabilities_get_no_second_softmax(predict):
    model = net(lambda x: ops.softmax(biased([5.0, 0, 0])(x)))
    assert predict(saved(model))["probability"] == pytest.approx(float(model(PHOTO)[0, 0]), 1e-4)


def test_several_labels_are_each_listed_with_their_own_probability(cli, predict):
    model = net(biased([3.0, -4, 6], "sigmoid"))
    found = {row["label"]: row["probability"] for row in predict(saved(model))["labels"]}
    wanted = model(PHOTO).numpy()[0]
    assert found == pytest.approx({"0": wanted[0], "2": wanted[2]}, 1e-4)
    assert len(cli("predict", "m.keras", "photo.png").out.splitlines()) == 3


def test_a_wide_gray_model_gets_wide_gray_photos(predict):
    model = net(layers.Dense(3, "softmax"), shape=(4, 8, 1))
    gray = np.asarray(Image.open("photo.png").convert("L"))[None, 2:6, :, None]
    assert predict(saved(model))["probability"] == pytest.approx(np.max(model(gray)), 1e-3)


def test_a_new_image_size_keeps_the_last_activation(cli):
    model = net(biased([-3.0], "sigmoid"), shape=(None, None, 3))
    cli("predict", saved(model), "photo.png").assert_refused("--image-size")
    assert cli("export", "m.keras", "--image-size", 8, "--output", "m.tflite").status == 0
    np.testing.assert_allclose(litert.load(Path("m.tflite"))(PHOTO)[0], model(PHOTO), 0, 1e-5)


def test_an_unknown_range_is_said_and_a_given_one_is_calibrated_in(cli, stripes, predict):
    model = net(layers.Dense(3, "softmax"), layers.Identity())
    assert "--pixels" in cli("predict", saved(model), "photo.png").err
    flags = ("export", "m.keras", "--int8", "--data", stripes, "--output", "m.tflite")
    assert "--pixels" in cli(*flags).err
    assert "--pixels" not in cli(*flags, "--pixels", "0..1").err
    found = litert.load(Path("m.tflite"))(PHOTO / 255)[0]
    np.testing.assert_allclose(found, model(PHOTO / 255), 0, 0.01)
    assert predict("m.tflite")["probability"] == pytest.approx(found.max(), abs=0.01)


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_outputs_keep_their_names(cli, predict, name):
    model = net(lambda x: {"kind": biased([0.0, 0, 9])(x), "box": layers.Dense(4)(x)})
    sb.export(model, name)
    if name == "m.tflite":
        outputs = Interpreter(model_path=name).get_signature_runner()(images=PHOTO)
        assert (outputs["kind"].shape, outputs["box"].shape) == ((1, 3), (1, 4))
    else:
        assert {output.name for output in onnx.load(name).graph.output} == {"kind", "box"}
    cli("predict", name, "photo.png").assert_refused('"box", "kind"', "--head")
    assert predict(name, "--head", "kind")["label"] == "2"


def test_a_custom_block_under_mixed_float16_exports():
    keras.config.set_dtype_policy("mixed_float16")
    assert sb.export(net(first=Block()), "m.tflite").largest_difference < 1e-3


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_an_exported_file_is_measured_like_its_model(cli, tmp_path, name):
    notes = {"crop_fraction": 0.7, "interpolation": "bicubic", "pixels": "torch"}
    model = net(layers.Dense(3, "softmax"), layers.Identity())
    saved(with_metadata(model, class_names=["r", "g", "b"], **notes))
    assert cli("export", "m.keras", "--output", name, "--batch-size", 4).status == 0
    write_class_folders(tmp_path / "data")
    ours, files = (cli("evaluate", f, "--data", "data", "--json").json() for f in ("m.keras", name))
    assert files.pop("cross_entropy") == pytest.approx(ours.pop("cross_entropy"), 1e-5)
    assert files == ours
    cli("predict", name, "photo.png", "--image-size", 16).assert_refused("--image-size")
    cli("export", name, "--output", "again.tflite").assert_refused("exported from")


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_a_file_without_a_signature_is_read_from_its_graph(cli, name):
    """As the first release wrote them."""
    model = net(biased([0.0, 2, 0], "softmax"))
    sb.export(with_metadata(model, class_names=["a", "b", "c"]), name)
    if name == "m.tflite":
        bare = flatbuffer_utils.read_model(name)
        bare.metadata = []
        flatbuffer_utils.write_model(bare, name)
        with zipfile.ZipFile(name, "a") as archive:
            archive.writestr("labels.txt", "a\nb\nc\n")
    else:
        bare = onnx.load(name)
        del bare.metadata_props[1:]
        onnx.save(bare, name)
    result = cli("predict", name, "photo.png", "--json")
    assert result.json()[0]["label"] == "b" and "--pixels" in result.err
    assert result.json()[0]["probability"] == pytest.approx(np.max(model(PHOTO)), 1e-4)


def test_an_h5_file_with_ops_is_read_though_keras_cannot(predict):
    def head(x):
        return ops.softmax(layers.Dense(3)(layers.Add()([x, x + 1])))

    model = net(head, keras.applications.mobilenet_v2.preprocess_input)
    with pytest.raises(ValueError, match="TrueDivide"):
        keras.saving.load_model(saved(model, "m.h5"))
    assert predict("m.h5")["probability"] == pytest.approx(np.max(model(PHOTO)), 1e-4)


@pytest.mark.filterwarnings("error:The structure of")
def test_a_model_of_one_batch_size_and_a_named_input_is_run(predict):
    images = keras.Input((8, 8, 3), batch_size=4, name="photo")
    scores = layers.Dense(3, "softmax")(ops.reshape(images / 255, (4, -1)))
    model = keras.Model({"photo": images}, scores)
    wanted = np.max(model({"photo": PHOTO.repeat(4, 0)}))
    assert predict(saved(model))["probability"] == pytest.approx(wanted, 1e-4)
    assert sb.export(model, "m.tflite").largest_difference < 1e-3


@pytest.mark.parametrize("file", ["m.keras", "m.h5"])
def test_an_unknown_layer_is_named_with_the_python_call(cli, file):
    saved(net(first=Block()), file)
    cli("predict", file, "photo.png").assert_refused("{'Block': Block}", "model.predict(")
    cli("export", file, "--output", "m.onnx").assert_refused("sb.export(model, 'm.onnx')")


@pytest.mark.parametrize("file", ["m.keras", "m.h5"])
def test_a_lambda_in_a_file_is_not_run(cli, file):
    saved(net(first=layers.Lambda(lambda x: (open("ran", "w").close(), x)[1])), file)  # noqa: PTH123
    Path("ran").unlink()
    cli("predict", file, "photo.png").assert_refused("Lambda", "model.predict(")
    assert not Path("ran").exists()


def two_inputs():
    inputs = [keras.Input((8, 8, 3)) for _ in range(2)]
    return keras.Model(inputs, layers.Add()(inputs))


def broken():
    model = net(layers.Dense(3, name="top"))
    model.get_layer("top").bias.assign([0, np.nan, 0])
    return model


@pytest.mark.parametrize(
    ("build", "command", "words"),
    [
        (two_inputs, "predict m.keras photo.png", "2 inputs"),
        (two_inputs, "export m.keras --output m.tflite", "2 inputs"),
        (lambda: net(shape=(8, 8, 5)), "predict m.keras photo.png", "(8, 8, 5)"),
        (lambda: net(lambda x: layers.Reshape((2, 2))(x)), "evaluate m.keras --data .", "(2, 2)"),
        (lambda: net(shape=(8, 8, 1)), "predict m.keras photo.png --pixels caffe", "gray"),
        (broken, "export m.keras --output m.tflite", '"top"'),
        (broken, "predict m.keras photo.png", "NaN"),
        (net, "predict junk.tflite photo.png", "damaged"),
        (net, "predict junk.onnx photo.png", "damaged"),
        (net, "predict junk.h5 photo.png", "damaged"),
        (net, "predict m.weights.h5 photo.png", "load_weights"),
    ],
)
def test_what_cannot_be_done_is_refused_in_one_line(cli, monkeypatch, build, command, words):
    monkeypatch.delattr(litert, "write")
    model = build()
    model.save_weights("m.weights.h5")
    saved(model)
    for suffix in ("tflite", "onnx", "h5"):
        Path(f"junk.{suffix}").write_bytes(b"no model at all")
    cli(*command.split()).assert_refused(words)


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_an_operation_that_a_format_lacks_is_named_with_its_layer(name):
    odd = layers.Lambda(lambda x: tf.math.bessel_i0e(x), name="odd")
    with pytest.raises(sb.UserError, match='BesselI0e, which layer "odd"'):
        sb.export(net(first=odd), name, calibration_images=pixels())


def test_a_layer_that_calls_python_is_refused_before_converting(monkeypatch):
    monkeypatch.delattr(onnx_file, "write")

    def in_numpy(x):
        return tf.ensure_shape(tf.numpy_function(np.sqrt, [x], tf.float32), x.shape)

    with pytest.raises(sb.UserError, match='"root" calls Python'):
        sb.export(net(first=layers.Lambda(in_numpy, (8, 8, 3), name="root")), "m.onnx")
