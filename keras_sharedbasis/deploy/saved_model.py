"""Writing and running SavedModel folders."""

import contextlib
from pathlib import Path

import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.formats import EXTRAS_FOLDER, LABELS_FILE, SIGNATURE_FILE, not_ours
from keras_sharedbasis.deploy.loaded_file import LoadedFile, TensorInfo
from keras_sharedbasis.deploy.serving import INPUT_NAME, Serving, labels_of
from keras_sharedbasis.graph.signature import Signature

# What the graphs of earlier releases hold, which stored no signature beside them.
_OUR_NAMES = (b"__inference_serve_", b"serving_default_images", b"weights/0/.ATTRIBUTES")


def write(serving: Serving, path: Path) -> None:
    module = tf.Module()
    module.weights = [variable.value for variable in serving.model.variables]
    module.serve = serving.function
    options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
    tf.saved_model.save(module, str(path), module.serve, options)
    (extras := path / EXTRAS_FOLDER).mkdir()
    (extras / SIGNATURE_FILE).write_text(serving.signature_json, "utf-8")
    if serving.signature.class_names and (labels := labels_of(serving.signature)):
        (extras / LABELS_FILE).write_bytes(labels)


def check_replaceable(path: Path, signature: Signature) -> None:
    """Refuse a folder with another program's model, or with labels that the user wrote."""
    graph, labels = path / "saved_model.pb", path / EXTRAS_FOLDER / LABELS_FILE
    known = [signature]
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        known.append(_stored_signature(path))
    if graph.exists() and len(known) == 1:
        content = graph.read_bytes()
        if not all(name in content for name in _OUR_NAMES):
            raise not_ours(path, graph)
    if labels.exists() and labels.read_bytes() not in map(labels_of, known):
        raise not_ours(path, labels)


def _stored_signature(path: Path) -> Signature:
    return Signature.from_json((path / EXTRAS_FOLDER / SIGNATURE_FILE).read_bytes())


def load(path: Path) -> LoadedFile:
    module, signature = tf.saved_model.load(str(path)), _stored_signature(path)
    results = module.signatures["serving_default"].structured_outputs
    outputs = tuple(
        TensorInfo(o.name, results[o.name].dtype.name, (signature.batch_size, *o.shape))
        for o in signature.outputs
    )

    def run(inputs: np.ndarray) -> list[np.ndarray]:
        named = module.serve(inputs)
        return [named[output.name].numpy() for output in outputs]

    given = TensorInfo(INPUT_NAME, signature.dtype, (signature.batch_size, *signature.shape))
    return LoadedFile(run, given, outputs, signature)
