"""Writing and running LiteRT files."""

import collections
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

from keras_sharedbasis.config.formats import LABELS_FILE
from keras_sharedbasis.deploy import litert_graph, litert_metadata, litert_storage, saved_model
from keras_sharedbasis.deploy.four_bits.litert_weights import store_in_four_bits
from keras_sharedbasis.deploy.inputs import black_and_white
from keras_sharedbasis.deploy.loaded_file import (
    LoadedFile,
    TensorInfo,
    only_input,
    presumed_signature,
)
from keras_sharedbasis.deploy.serving import SIGNATURE_KEY, Serving, labels_of
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.scratch import scratch_folder


def write(serving: Serving, path: Path) -> None:
    model = litert_storage.unpack(_convert(serving))
    if serving.io != "float32":
        litert_graph.check_integer_only(model)
    litert_graph.order_outputs(model, [output.name for output in serving.signature.outputs])
    if serving.weight_bits == 4 and serving.io == "float32":
        store_in_four_bits(model, as_matrix_products=True)
    litert_graph.dense_as_convolutions(model)
    if serving.weight_bits == 4 and serving.io != "float32":
        store_in_four_bits(model, as_matrix_products=False)
    litert_storage.store_constants_once(model)
    litert_graph.separate_biases(model)
    litert_storage.attach(model, litert_metadata.KEY, litert_metadata.build(serving))
    litert_storage.attach(model, SIGNATURE_KEY, serving.signature_json.encode())
    path.write_bytes(litert_storage.pack(model))
    if labels := labels_of(serving.signature):
        # LiteRT's convention for a model's associated files is a zip archive at its end.
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(LABELS_FILE, labels)


def _convert(serving: Serving) -> bytes:
    with scratch_folder() as folder, writing_to():
        saved_model.write(serving, folder)
        converter = tf.lite.TFLiteConverter.from_saved_model(str(folder))
        if serving.int8_images is not None:
            converter.optimizations = [tf.lite.Optimize.DEFAULT]
            converter.representative_dataset = lambda: ([b] for b in _calibration_batches(serving))
        if serving.io != "float32":
            converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
            converter.inference_input_type = tf.as_dtype(serving.io)
            converter.inference_output_type = tf.as_dtype(serving.io)
        return converter.convert()


def _calibration_batches(serving: Serving) -> Iterator[np.ndarray]:
    """For an integer input, they span exactly black to white, so that it takes an image's bytes.

    The converter scales the input by the extremes that it sees, which dim images do not reach.
    """
    black, white = black_and_white(serving.signature.pixels)
    for batch in serving.calibration_batches():
        if serving.spans_pixel_range:
            batch = batch.clip(black, white)
            batch.flat[0], batch.flat[-1] = black, white
        yield batch


def load(path: Path, threads: int = 1) -> LoadedFile:
    """Open a file of any converter."""
    content = path.read_bytes()
    runtime = Interpreter(model_content=content, num_threads=threads)
    model = litert_storage.unpack(content)
    graph = model.subgraphs[0]
    ends = next((ends for ends in model.signatureDefs or () if ends.subgraphIndex == 0), None)
    given = only_input(_describe(graph, graph.inputs, ends.inputs if ends else []))
    outputs = _describe(graph, graph.outputs, ends.outputs if ends else [])
    input_index, output_indices = graph.inputs[0], graph.outputs
    prepared_shape: tuple[int, ...] | None = None

    def run(inputs: np.ndarray) -> list[np.ndarray]:
        nonlocal prepared_shape
        if inputs.shape != prepared_shape:
            runtime.resize_tensor_input(input_index, inputs.shape)
            runtime.allocate_tensors()
            prepared_shape = inputs.shape
        runtime.set_tensor(input_index, inputs)
        runtime.invoke()
        return [runtime.get_tensor(index) for index in output_indices]

    if stored := litert_storage.attachment(model, SIGNATURE_KEY):
        return LoadedFile(run, given, outputs, Signature.from_json(stored))
    metadata = litert_storage.attachment(model, litert_metadata.KEY)
    activations = [litert_graph.last_activation(model, index) for index in graph.outputs]
    labels = litert_metadata.read_labels(path, metadata)
    signature = presumed_signature(path, given, outputs, activations, labels)
    normalization = litert_metadata.read_normalization(metadata)
    return LoadedFile(run, given, outputs, signature, is_presumed=True, normalization=normalization)


def _describe(
    graph: schema.SubGraphT, indices: list[int], entries: list[schema.TensorMapT]
) -> tuple[TensorInfo, ...]:
    """Each tensor has its name in the signature, if there is one, and else its own."""
    names = collections.defaultdict(list)  # one tensor may be several outputs
    for entry in entries:
        names[entry.tensorIndex].append(entry.name)
    described = []
    for index in indices:
        tensor = graph.tensors[index]
        name = names[index].pop(0) if names[index] else tensor.name or b"%d" % index
        shape = tuple(n if n >= 0 else None for n in litert_graph.declared_shape(tensor))
        scale, zero_point = None, None
        if len(scales := litert_graph.scales_of(tensor)):
            scale, zero_point = float(scales[0]), int(tensor.quantization.zeroPoint[0])
        dtype = litert_graph.type_name(tensor)
        described.append(TensorInfo(name.decode(errors="replace"), dtype, shape, scale, zero_point))
    return tuple(described)
