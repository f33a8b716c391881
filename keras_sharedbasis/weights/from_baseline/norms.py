"""Changing a BN's statistics while it goes on computing the same at inference."""

import collections
from collections.abc import Iterable

import keras
import numpy as np

from keras_sharedbasis.graph.watching import watching_all_inputs
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.batch_norm import BatchNorm, stored_scale_and_shift
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv


def set_norm(
    norm: BatchNorm, scale: np.ndarray, shift: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> None:
    """Make a BN compute `scale * x + shift`, in training too if `x` has this mean and variance."""
    gamma = scale * np.sqrt(variance + norm.epsilon)
    norm.set_weights([gamma, shift + scale * mean, mean, variance])


def adapt_to_gains(norm: BatchNorm, gains: np.ndarray | float) -> None:
    """Make a BN give what it gave, now that its inputs are `gains` times as large."""
    scale, shift = stored_scale_and_shift(norm)
    mean, variance = norm.moving_mean.numpy(), norm.moving_variance.numpy()
    set_norm(norm, scale / gains, shift, mean * gains, variance * np.square(gains))


def measure_norms(model: keras.Model, batches: Iterable[np.ndarray]) -> None:
    """Give a preset's BNs their inputs' statistics, so that training starts from its function."""
    sums: dict[BatchNorm, np.ndarray] = collections.defaultdict(lambda: np.zeros((3, 1)))

    def note(layer: keras.Layer, inputs: list[Tensor], _: Tensor) -> None:
        x = inputs[0]
        if isinstance(layer, CoefficientConv):  # it never calls its own BN as a layer
            filters = [layer.unique] if layer.unique_rank else []
            filters += [layer.shared_filters(basis) for basis in inputs[1:]]
            layer, x = layer.norm, layer.responses(x, filters, training=False)
        rows = keras.ops.convert_to_numpy(x).reshape(-1, x.shape[-1]).astype("float64")
        counts = np.full(rows.shape[1], len(rows))
        sums[layer] = sums[layer] + [counts, rows.sum(0), np.square(rows).sum(0)]

    layers = [a for a in model.layers if isinstance(a, BatchNorm) or getattr(a, "norm", None)]
    with watching_all_inputs(layers, note):
        for batch in batches:
            model(batch, training=False)
    for norm, (count, total, squares) in sums.items():
        mean = total / count
        variance = (squares / count - np.square(mean)).clip(0)
        set_norm(norm, *stored_scale_and_shift(norm), mean, variance)
