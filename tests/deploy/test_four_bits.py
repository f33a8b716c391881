"""Weights of four bits: the rounding, and the files in their runtimes."""

import functools
import re
from pathlib import Path

import keras
import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.config.formats import Target
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy import litert, litert_graph, litert_storage
from keras_sharedbasis.deploy.arena import arena_of
from keras_sharedbasis.deploy.exporting import Exporter
from keras_sharedbasis.deploy.four_bits import gptq, grid, mixing, rounding
from keras_sharedbasis.deploy.four_bits.storage import Storage
from keras_sharedbasis.deploy.fusing import lower
from keras_sharedbasis.deploy.micro import operations_of
from support import pixels, scramble


def geometries():
    """Each kind of convolution, and a basis, on a map whose sides are odd and unequal."""
    conv = functools.partial(layers.Conv2D, 32, activation="relu")
    x = conv(1)(layers.Rescaling(1 / 255)(images := keras.Input((23, 18, 3))))
    basis = sb.SharedBasis(24)
    for _ in range(2):
        x = sb.CoefficientConv(32, activation="relu")([x, basis(x)])
    x = conv(3, 2, "same")(conv(3, padding="same", dilation_rate=2)(x))
    x = conv((1, 3), (1, 2))(conv((3, 1), (2, 1), "same")(x))
    x = layers.Conv2D(64, 1, 2)(conv(2)(conv(1)(x)))
    return scramble(keras.Model(images, layers.Dense(10)(layers.Flatten()(x))))


def int4_operators(path):
    model = litert_storage.unpack(Path(path).read_bytes())
    return [
        name
        for graph, operator, name in litert_graph.operators(model)
        if any(
            litert_graph.type_name(graph.tensors[n]) == "int4" for n in operator.inputs if n >= 0
        )
    ]


@pytest.fixture(scope="module")
def rounded():
    """A model, its fused form with every kernel rounded, and images."""
    keras.utils.set_random_seed(0)
    model, images = geometries(), Calibration.of(pixels(16, 23)[:, :, :18])
    exporter = Exporter(model, Target(Path("m.tflite"), int8=True))
    lowered = exporter.lowered(model)
    for kernel in rounding.measure_kernels(lowered, exporter.signature, images)[1:]:
        kernel.round()
    return model, lowered, images


def write(rounded, path, bits, **options):
    model, lowered, images = rounded
    exporter = Exporter(model, Target(Path(path), int8=True, **options))
    return exporter.write_draft(lowered, images, bits, Path(path))


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@given(st.integers(0, 2**32 - 1), st.sampled_from([127, 64]))
def test_a_rounded_kernel_is_recovered_from_its_int8_form(seed, top):
    rng = np.random.default_rng(seed)
    kernel = rng.standard_t(3, (12, 5)) * rng.lognormal(0, 3, 5)
    filters = gptq.round_kernel(kernel, np.cov(rng.normal(size=(12, 40)))).T
    scales = np.abs(filters).max(1, keepdims=True) / top
    integers, steps = grid.as_four_bits(np.rint(filters / scales).astype("int8"))
    assert integers.min() >= -8 and integers.max() <= 7
    np.testing.assert_allclose(integers * steps[:, None] * scales, filters, rtol=1e-4)


def test_a_kernel_that_was_not_rounded_is_left_alone():
    filters = np.random.default_rng(0).integers(-127, 128, (4, 16), "int8")
    assert grid.as_four_bits(filters) is None


def test_correlated_inputs_let_rounding_keep_the_outputs():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 100))
    inputs += 0.3 * rng.normal(size=inputs.shape)
    kernel, covariances = rng.normal(size=(100, 8)), (np.cov(inputs.T), np.eye(100))
    informed, blind = (inputs @ gptq.round_kernel(kernel, c) for c in covariances)
    assert relative_error(informed, inputs @ kernel) < 0.35 * relative_error(blind, inputs @ kernel)


def test_as_matrix_products_every_convolution_gives_what_its_int8_form_does(rounded):
    four, eight = write(rounded, "four.tflite", 4), write(rounded, "eight.tflite", 8)
    assert int4_operators("four.tflite") == ["FULLY_CONNECTED"] * 12
    assert "TFLite Micro cannot run it" in operations_of(Path("four.tflite")).lines()[-1]
    for count in (1, 5):
        batch = rounded[2][:count]
        assert relative_error(four(batch)[0], eight(batch)[0]) < 0.04


def test_plain_int4_convolutions_run_in_tflite_micro_in_the_predicted_arena(rounded, capfd):
    micro = pytest.importorskip("tflite_micro", reason="needs tflite-micro, on x86 Linux").runtime
    file, image = write(rounded, "m.tflite", 4, io="int8", batch_size=1), rounded[2][:1]
    assert int4_operators("m.tflite") == ["CONV_2D"] * 12
    assert not operations_of(Path("m.tflite")).missing_in_micro
    runtime = micro.Interpreter.from_file("m.tflite", arena_size=2**21)
    runtime.set_input(file.input.from_real(image), 0)
    runtime.invoke()
    assert relative_error(file.outputs[0].to_real(runtime.get_output(0)), rounded[1](image)) < 0.06
    runtime.print_allocations()
    arena = int(re.search(r"allocation total (\d+)", "".join(capfd.readouterr()))[1])
    assert arena_of(Path("m.tflite")).bytes == pytest.approx(arena, rel=0.03)


def test_fault_tflite_micro_refuses_int4_matrix_products(rounded):
    micro = pytest.importorskip("tflite_micro", reason="needs tflite-micro, on x86 Linux").runtime
    write(rounded, "m.tflite", 4, batch_size=1)
    with pytest.raises(RuntimeError, match="failed to allocate"):
        micro.Interpreter.from_file("m.tflite", arena_size=2**22)


def test_an_onnx_file_holds_int4_and_gives_what_its_int8_form_does(rounded):
    four, eight = write(rounded, "four.onnx", 4), write(rounded, "eight.onnx", 8)
    tensors = onnx.load("four.onnx").graph.initializer
    assert sum(tensor.data_type == onnx.TensorProto.INT4 for tensor in tensors) == 11
    assert relative_error(four(rounded[2][:5])[0], eight(rounded[2][:5])[0]) < 0.06


@pytest.mark.parametrize(
    ("side", "window", "io", "saves"),
    [
        (40, 3, "float32", False),
        (10, 3, "float32", True),
        (40, 1, "float32", True),
        (40, 3, "int8", True),
    ],
)
def test_for_speed_no_patches_are_cut_from_a_large_map(side, window, io, saves):
    model = keras.Sequential([keras.Input((side, side, 64)), layers.Conv2D(64, window, 1, "same")])
    (kernel,) = map(rounding.kernel_of, rounding.find_kernels(model, (side, side, 64)))
    target = Target(Path("m.tflite"), int8=True, io=io)
    assert Storage(target).saving(kernel) > 0
    assert (Storage(target, for_speed=True).saving(kernel) > 0) == saves


def test_export_nearly_halves_the_file():
    convs = [layers.Conv2D(64, 3, activation="relu") for _ in range(3)]
    head = [layers.GlobalAveragePooling2D(), layers.Dense(5)]
    model = keras.Sequential([keras.Input((10, 10, 3)), layers.Rescaling(1 / 255), *convs, *head])
    before, images = model.get_weights(), pixels(40, 10)
    report = sb.export(model, "m.tflite", int8=True, weight_bits=4, calibration_images=images)
    assert report.bytes < 0.65 * model.count_params()
    assert relative_error(litert.load(Path("m.tflite"))(images)[0], model(images)) < 0.05
    assert all(map(np.array_equal, before, model.get_weights()))


@pytest.mark.parametrize(
    ("options", "words"), [({}, "need --int8"), ({"weight_bits": 3}, "4 or 8")]
)
def test_other_bits_are_refused(options, words):
    with pytest.raises(sb.UserError, match=words):
        sb.export(keras.Sequential(), "m.tflite", **{"weight_bits": 4, **options})


def wide_head(degrees_of_freedom):
    """The fewer degrees, the heavier the tails of its weights."""
    body = [keras.Input((8, 8, 3)), layers.Rescaling(1 / 128, -1), layers.Flatten()]
    model = keras.Sequential([*body, layers.Dense(600)])
    model.layers[-1].kernel.assign(
        np.random.default_rng(0).standard_t(degrees_of_freedom, (192, 600))
    )
    return model


def test_mixing_keeps_the_function_and_leaves_normal_weights_alone():
    normal, heavy, images = lower(wide_head(100), "size"), lower(wide_head(3), "size"), pixels(4)
    assert mixing.with_mixed_inputs(normal) is normal
    mixed = mixing.with_mixed_inputs(heavy)
    assert len(mixed.layers) > len(heavy.layers)
    np.testing.assert_allclose(mixed(images), heavy(images), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "options"), [("m.tflite", {}), ("m.tflite", {"io": "int8"}), ("m.onnx", {})]
)
def test_mixing_lowers_the_error_of_a_heavy_tailed_head(path, options, monkeypatch):
    def export():
        four_bits = {"int8": True, "weight_bits": 4, "calibration_images": pixels(100)}
        return sb.export(wide_head(3), path, **four_bits, **options)

    mixed = export()
    monkeypatch.setattr(mixing, "_HEAVY_TAILS", np.inf)
    plain = export()
    errors = [report.comparison.outputs[0].error_to_spread for report in (mixed, plain)]
    assert errors[0] < 0.7 * errors[1] and mixed.bytes < plain.bytes + 7000 < 192 * 600
