"""Exported files in the runtimes, and with the options, that apps use."""

import collections
import functools
from pathlib import Path

import flatbuffers
import keras
import numpy as np
import onnx
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.compiled_model import CompiledModel
from ai_edge_litert.cpu_options import CpuOptions
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from ai_edge_litert.options import Options
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.deploy import exporting, litert, litert_graph, litert_storage, onnx_file
from keras_sharedbasis.deploy.exported_model import ExportedModel
from keras_sharedbasis.deploy.micro import MICRO_OPERATIONS
from support import CIFAR10_TEST, FAMILY_SAMPLES, needs_shared, pixels, scramble, tiny_net

SHIPPED = "cifar_resnet32_s16u1_double"


def for_devices(model, path="m.tflite", images=None, io="int8"):
    images = pixels(10, model.input_shape[1]) if images is None else images
    return sb.export(model, path, int8=True, calibration_images=images, io=io, batch_size=1)


@pytest.fixture
def micro():
    return pytest.importorskip("tflite_micro", reason="needs tflite-micro, on x86 Linux").runtime


def run_in_micro(micro, file, images, path="m.tflite"):
    runtime = micro.Interpreter.from_file(path, arena_size=2**23)
    rows = []
    for image in images:
        runtime.set_input(file.input.from_real(image[None]), 0)
        runtime.invoke()
        rows.append(file.outputs[0].to_real(runtime.get_output(0)))
    return np.concatenate(rows)


def assert_micro_agrees(micro, report, images):
    """Within one step of LiteRT's reference kernels, which round as TFLite Micro's do."""
    assert not report.operations.missing_in_micro
    assert "TFLite Micro has all its operations" in str(report)
    file = litert.load(Path("m.tflite"))
    reference = Interpreter("m.tflite", experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    run = reference.get_signature_runner()
    expected = [run(images=file.input.from_real(x[None]))[file.outputs[0].name] for x in images]
    np.testing.assert_allclose(
        run_in_micro(micro, file, images),
        file.outputs[0].to_real(np.concatenate(expected)),
        rtol=0,
        atol=1.01 * file.outputs[0].scale,
    )


def run_in_xnnpack(path, images, cache=""):
    options = Options(cpu_options=CpuOptions(num_threads=1, xnnpack_weight_cache_path=cache))
    model, file = CompiledModel.from_file(path, options=options), litert.load(Path(path))
    given, found, rows = model.create_input_buffers(0), model.create_output_buffers(0), []
    (output,) = file.outputs
    for image in images:
        given[0].write(file.input.from_real(image[None]))
        model.run_by_index(0, given, found)
        rows.append(
            np.array(found[0].read(np.prod(output.shape), np.dtype(output.dtype).type), int)
        )
    return np.array(rows)


def twice(layer):
    """One layer on inputs of two scales."""
    images = keras.Input((8, 8, 3))
    x = layers.Conv2D(8, 1, activation="relu")(layers.Rescaling(1 / 255)(images))
    x = layers.LeakyReLU()(layer(x))
    return keras.Model(images, layer(layers.Add()([x, layers.ReLU()(x)])))


with_reused_weights = pytest.mark.parametrize(
    "build",
    [
        lambda: scramble(tiny_net()),
        lambda: twice(layers.Dense(8, use_bias=False)),
        lambda: twice(layers.Conv2DTranspose(8, 2, 2, use_bias=False)),
    ],
    ids=["basis", "dense", "transposed"],
)


@with_reused_weights
def test_xnnpacks_weight_cache_changes_nothing(build):
    for_devices(build())
    plain, cached = (run_in_xnnpack("m.tflite", pixels(), cache) for cache in ("", "m.cache"))
    np.testing.assert_array_equal(cached, plain)


@with_reused_weights
def test_fault_the_weight_cache_confuses_layers_with_the_same_buffers(build, monkeypatch):
    monkeypatch.setattr(litert_graph, "separate_biases", lambda model: None)
    for_devices(build())
    plain, cached = (run_in_xnnpack("m.tflite", pixels(), cache) for cache in ("", "m.cache"))
    assert np.abs(cached - plain).max() > 1


def float_convolutions_in_onnx_runtime(path):
    runtime = onnx_file._runtime()
    options = runtime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = "optimized.onnx", 3
    runtime.InferenceSession(path, options, ["CPUExecutionProvider"])
    kinds = collections.Counter(node.op_type for node in onnx.load("optimized.onnx").graph.node)
    assert kinds["QLinearConv"]
    return kinds["Conv"] + kinds["FusedConv"]


def test_fault_keras_upsamples_with_tile_and_tf2onnx_lacks_erfc(monkeypatch):
    stack = [keras.Input((8, 8, 3)), layers.UpSampling2D(), layers.Conv2D(2, 1, activation="gelu")]
    monkeypatch.setattr(exporting, "with_resizes", lambda model: model)
    assert "TILE" in for_devices(keras.Sequential(stack)).operations.used
    monkeypatch.setattr(onnx_file, "_erfc", lambda *arguments: None)
    with pytest.raises(sb.UserError, match="Erfc"):
        sb.export(keras.Sequential(stack), "m.onnx")


def test_int8_onnx_runs_in_integers_that_cannot_overflow_without_vnni():
    for_devices(scramble(tiny_net()), "m.onnx", io="float32")
    assert float_convolutions_in_onnx_runtime("m.onnx") == 0
    arrays = map(onnx.numpy_helper.to_array, onnx.load("m.onnx").graph.initializer)
    largest = max(np.abs(array.astype(int)).max() for array in arrays if array.dtype == np.int8)
    assert 0 < 2 * 255 * largest < 2**15


@needs_shared
@pytest.mark.slow
def test_the_shipped_net_is_lean_and_keeps_its_answers_in_every_runtime(micro):
    with np.load(CIFAR10_TEST) as data:
        images = data["images"][:300].astype("float32")
    model, typical, others = sb.create_model(SHIPPED, weights="cifar10"), images[100:], images[:20]
    report = for_devices(model, images=typical, io="uint8")
    assert report.bytes <= 1.2 * sb.profile(model).parameters
    assert report.agreement >= 0.9 and not report.warnings
    assert_micro_agrees(micro, report, others)
    plain, cached = (run_in_xnnpack("m.tflite", others, cache) for cache in ("", "m.cache"))
    np.testing.assert_array_equal(cached, plain)
    assert not for_devices(model, "m.onnx", typical, "float32").warnings
    assert float_convolutions_in_onnx_runtime("m.onnx") == 0


def test_equal_vectors_are_stored_once_and_read_back_whole():
    def tensor():
        quantization = schema.QuantizationParametersT(
            scale=np.ones(1000, "float32"), zeroPoint=np.zeros(1000, "int64")
        )
        return schema.TensorT([1000], quantization=quantization)

    graph = schema.SubGraphT([tensor() for _ in range(10)], [0], [9], [])
    content = litert_storage.pack(schema.ModelT(3, [], [graph], buffers=[schema.BufferT()]))
    assert len(content) < 13_000
    for read in litert_storage.unpack(content).subgraphs[0].tensors:
        assert (read.quantization.scale.sum(), len(read.quantization.zeroPoint)) == (1000, 1000)


def test_our_list_of_micros_operations_is_the_real_one(micro, capfd):
    """Loading stops at the first operator that it lacks, and a custom one follows each."""

    def has(name):
        code = getattr(schema.BuiltinOperator, name)
        codes = [schema.OperatorCodeT(min(code, 127), None, 1, code)]
        codes.append(schema.OperatorCodeT(32, "absent", 1, schema.BuiltinOperator.CUSTOM))
        first, second = (schema.OperatorT(number, [0], [0]) for number in range(2))
        if name == "VAR_HANDLE":  # the Python wrapper reads its options
            first.builtinOptionsType = schema.BuiltinOptions.VarHandleOptions
            first.builtinOptions = schema.VarHandleOptionsT(sharedName="state")
        graph = schema.SubGraphT([schema.TensorT([1])], [0], [0], [first, second])
        builder = flatbuffers.Builder()
        model = schema.ModelT(3, codes, [graph], buffers=[schema.BufferT()])
        builder.Finish(model.Pack(builder), b"TFL3")
        with pytest.raises(RuntimeError):
            micro.Interpreter.from_bytes(bytes(builder.Output()), arena_size=20_000)
        return "op code CUSTOM" in capfd.readouterr().err

    names = [name for name in vars(schema.BuiltinOperator) if name.isupper() and name != "CUSTOM"]
    assert set(filter(has, names)) == MICRO_OPERATIONS


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILY_SAMPLES)
def test_a_preset_runs_in_tflite_micro(micro, name):
    report = for_devices(scramble(sb.create_model(name, 5, (32, 32, 3))), io="uint8")
    assert_micro_agrees(micro, report, pixels(2, 32))


class Decoder(keras.Layer):
    def __init__(self):
        super().__init__()
        self.enlarge, self.mix = layers.UpSampling2D((2, 2)), layers.Conv2D(4, 3, padding="same")

    def call(self, x):
        return self.mix(self.enlarge(x))


def test_a_unet_runs_in_tflite_micro(micro):
    convolution = functools.partial(layers.Conv2D, 4, 3, padding="same", activation="relu")
    images = keras.Input((12, 12, 3))
    large = convolution()(layers.Rescaling(1 / 255)(images))
    medium = convolution()(layers.MaxPooling2D(3)(large))
    x = layers.Concatenate()([medium, Decoder()(convolution(strides=2)(medium))])
    x = layers.Concatenate()([large, layers.UpSampling2D(3)(convolution()(x))])
    model = keras.Model(images, layers.Conv2D(1, 1, activation="sigmoid")(x))
    report = for_devices(model)
    assert "RESIZE_NEAREST_NEIGHBOR" in report.operations.used and report.largest_difference < 0.01
    assert_micro_agrees(micro, report, pixels(2, 12))


def test_an_operation_that_micro_lacks_is_named(micro):
    tile = layers.Lambda(lambda x: keras.ops.tile(x, (1, 2, 1, 1)))
    report = for_devices(keras.Sequential([keras.Input((8, 8, 3)), layers.Conv2D(2, 1), tile]))
    assert report.operations.missing_in_micro == ("TILE",)
    assert "TFLite Micro cannot run it: it lacks TILE" in str(report)
    with pytest.raises(RuntimeError):
        micro.Interpreter.from_file("m.tflite", arena_size=2**16)


@pytest.mark.parametrize("batch_size", [1, None])
def test_dense_keeps_a_scale_for_each_unit_in_a_form_that_old_micros_get_right(batch_size):
    """The second unit's weights are so small that one scale for both would round them to 0."""
    first, second = layers.Dense(2, "relu"), layers.Dense(3, use_bias=False)
    model = keras.Sequential([keras.Input((2,)), first, second])
    first.set_weights([np.array([[1000.0, 0], [0, 1]]), np.zeros(2)])
    second.set_weights([np.array([[0.0, 0, 0], [1, 2, 3]])])
    inputs = np.stack([np.zeros(20), np.linspace(0, 1, 20)], 1).astype("float32")
    report = sb.export(
        model, "m.tflite", int8=True, calibration_images=inputs, batch_size=batch_size
    )
    assert "FULLY_CONNECTED" not in report.operations.used
    some = inputs[8 : 8 + (batch_size or 3)]
    np.testing.assert_allclose(litert.load(Path("m.tflite"))(some)[0], model(some), atol=0.03)


def many_outputs(count=12):
    """Their names are in no order, and each has as many units as its place."""
    images = keras.Input((8, 8, 3))
    x = layers.GlobalAveragePooling2D()(layers.Rescaling(1 / 255)(images))
    heads = [layers.Dense(n + 1, name=f"head{7 * n % count}")(x) for n in range(count)]
    return keras.Model(images, heads)


@pytest.mark.parametrize("io", ["float32", "uint8"])
def test_litert_outputs_keep_the_models_order(io):
    model = many_outputs()
    options = {"int8": io != "float32", "calibration_images": pixels(), "io": io}
    assert sb.export(model, "m.tflite", **options).largest_difference < 0.02
    runtime = Interpreter("m.tflite")
    assert [output["shape"][1] for output in runtime.get_output_details()] == [*range(1, 13)]
    named = runtime.get_signature_runner().get_output_details()
    assert [named[name]["shape"][1] for name in model.output_names] == [*range(1, 13)]


@pytest.mark.parametrize("int8", [False, True])
def test_onnx_outputs_keep_the_models_order(int8):
    model = many_outputs()
    sb.export(model, "m.onnx", int8=int8, calibration_images=pixels())
    assert [output.name for output in onnx.load("m.onnx").graph.output] == model.output_names


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_a_file_of_an_earlier_release_is_read_in_the_models_order(name):
    """They stored the model's order in the signature, and had another in the graph."""
    model = many_outputs(3)
    sb.export(model, name)
    if name == "m.onnx":
        old = onnx.load(name)
        old.graph.output.reverse()
        onnx.save(old, name)
    else:
        old = litert_storage.unpack(Path(name).read_bytes())
        old.subgraphs[0].outputs.reverse()
        Path(name).write_bytes(litert_storage.pack(old))
    opened = ExportedModel(Path(name), None, None, None)
    assert [output.name for output in opened.signature.outputs] == model.output_names
    for found, expected in zip(opened(pixels()), model(pixels()), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["m.tflite", "m.onnx"])
def test_gelu_and_upsampling_export_at_any_size(name):
    stack = [layers.Rescaling(1 / 64, -2), layers.Conv2D(4, 1, activation="gelu")]
    model = keras.Sequential([keras.Input((None, None, 3)), *stack, layers.UpSampling2D((2, 3))])
    sb.export(model, name)
    file = (litert if name == "m.tflite" else onnx_file).load(Path(name))
    np.testing.assert_allclose(file(pixels(2, 5))[0], model(pixels(2, 5)), atol=1e-4)


@needs_shared
@pytest.mark.slow
def test_the_tiny_net_is_no_larger_than_mlperf_tinys_and_more_accurate(micro):
    with np.load(CIFAR10_TEST) as data:
        images, labels = data["images"].astype("float32"), data["labels"]
    model = sb.create_model("cifar_tiny_shared", weights="cifar10")
    report = for_devices(model, images=images[:250])
    assert report.bytes <= 98_496
    assert_micro_agrees(micro, report, images[:5])
    file = litert.load(Path("m.tflite"))
    answers = [file(image[None])[0].argmax() for image in images[250:]]
    assert np.mean(answers == labels[250:]) >= 0.89  # the reference scores 86.97%
