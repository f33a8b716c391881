"""Comparing an exported file with the user's own model, and timing it."""

import contextlib
import timeit
from collections.abc import Iterator

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.serving import Runner, Serving, filled, run_in_batches
from keras_sharedbasis.graph.signature import Signature, run_model
from keras_sharedbasis.graph.tensor_float import without_tensor_float32
from keras_sharedbasis.inference.comparison import Comparison, compare_outputs
from keras_sharedbasis.layers.private_api import all_layers

# Of an output's largest value, or of 1 if that is smaller.
_TOLERANCE = 1e-3
_HALF_PRECISION_TOLERANCE = 3e-2
COMPARED_IMAGES = 8
_TIMED_RUNS = 9


@contextlib.contextmanager
def true_float32(model: keras.Model) -> Iterator[None]:
    """Have the model itself compute as the file does: without mixed precision or TensorFloat-32."""
    mixed = {
        layer: layer.dtype_policy
        for layer in all_layers(model)
        if layer.dtype_policy.name in ("mixed_float16", "mixed_bfloat16")
    }
    try:
        for layer in mixed:
            layer.dtype_policy = "float32"
        with without_tensor_float32():
            yield
    finally:
        for layer, policy in mixed.items():
            layer.dtype_policy = policy


def tolerance_for(model: keras.Model) -> float:
    """Wider only for a model that stores numbers in 16 bits, and so cannot run in float32."""

    def stores_halves(layer: keras.Layer) -> bool:
        if isinstance(layer, keras.layers.Normalization):  # it keeps its statistics as it uses them
            return layer.compute_dtype.endswith("16")
        return layer.variable_dtype.endswith("16")

    return _HALF_PRECISION_TOLERANCE if any(map(stores_halves, all_layers(model))) else _TOLERANCE


def model_runner(model: keras.Model, signature: Signature) -> Runner:
    """The model, for batches of any size."""

    def run(images: np.ndarray) -> list[np.ndarray]:
        return [y.numpy() for y in keras.tree.flatten(run_model(model, tf.constant(images)))]

    size = signature.batch_size
    return (lambda images: run_in_batches(run, images, size)) if size else run


def measure(
    file: Runner,
    model: Runner,
    serving: Serving,
    images: np.ndarray | Calibration,
    tolerance: float,
) -> Comparison:
    """Raises `ValueError` if a float32 file is not the model. An int8 one is only measured."""
    signature, is_int8 = serving.signature, serving.int8_images is not None

    def outputs(start: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        batch = images[start : start + COMPARED_IMAGES]
        pair = model(batch), run_in_batches(file, batch, signature.batch_size or 1)
        for output, expected, found in zip(signature.outputs, *pair, strict=True):
            if found.shape != expected.shape:
                raise ValueError(f'"{output.name}" is {found.shape}, and not {expected.shape}')
            found, expected = found.astype("float32"), expected.astype("float32")
            allowed = np.inf if is_int8 else tolerance * max(1, np.abs(expected).max())
            if not (difference := np.abs(found - expected).max()) < allowed:
                raise ValueError(f"its outputs differ from the model's by {difference:.3g}")
        return pair

    starts = range(0, len(images) if is_int8 else 1, COMPARED_IMAGES)
    return compare_outputs(signature, map(outputs, starts))


def latency_quartiles(file: Runner, image: np.ndarray, batch_size: int) -> list[float]:
    """The three quartiles of the milliseconds for one image."""
    batch = filled(image[None], batch_size)
    seconds = timeit.repeat(lambda: file(batch), number=1, repeat=_TIMED_RUNS)
    return (1000 / batch_size * np.quantile(seconds, (0.25, 0.5, 0.75))).tolist()
