"""Refitting a preset's blocks in running order, so that each gives what the baseline's gave.

Each is fitted on the new network's own inputs, so it also makes good the errors before it.
"""

import itertools
import math
from collections.abc import Iterable

import keras
import numpy as np
from scipy import linalg

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.patches import ROWS, rows_at, sample_positions
from keras_sharedbasis.graph.private_api import function_between
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.batch_norm import stored_scale_and_shift
from keras_sharedbasis.utils.console import progress_bar
from keras_sharedbasis.weights.from_baseline.blocks import IDLE_GATE, Block, stages_of
from keras_sharedbasis.weights.from_baseline.norms import set_norm

_MEMORY = 2.5 * 2**30  # for the feature maps of all the images at once
_MAPS_HELD = 3  # both networks' inputs to a block, and the new one's inner feature map
_DAMPING, _DAMPING_FOR_FEW_ROWS = 0.05, 0.5
_MAX_NARROWING = 2.0


def refit_blocks(model: keras.Model, baseline: keras.Model, images: Calibration) -> None:
    """Improve on what `start_whole_kernels` has given `model`."""
    new, old = (itertools.chain(*stages_of(network, model.name)) for network in (model, baseline))
    pairs = list(zip(new, old, strict=True))
    # Up to the first shared block, the two networks are the same.
    pairs = list(itertools.dropwhile(lambda pair: not pair[0].is_shared, pairs))
    if not pairs:
        return
    stem = function_between(baseline.input, pairs[0][1].input)
    bytes_per_image = _MAPS_HELD * 4 * math.prod(stem(images[:2]).shape[1:])
    images = images.subset(slice(max(int(_MEMORY // bytes_per_image), 2)))
    streams = _Streams([stem(batch) for batch in images.even_batches()], len(images))
    for block, old_block in progress_bar(iterable=pairs, desc="Refitting", unit="block"):
        streams.pass_through(block, old_block)


class _Streams:
    """What the next block is given, batch by batch, in the new network and in the old."""

    def __init__(self, batches: list[Tensor], images: int) -> None:
        self._new, self._old = batches, list(batches)
        self._per_image, self._rng = math.ceil(ROWS / images), np.random.default_rng(0)

    def pass_through(self, block: Block, old_block: Block) -> None:
        """Fit the block's layers in turn, and move both streams to its output."""
        self._fit_reader(block, "conv1", "bn1")
        if "shortcut_conv" in block.layers:
            self._fit_reader(block, "shortcut_conv", "shortcut_bn")
        inner = list(map(function_between(block.input, block["bn2"].input), self._new))
        self._fit_writer(block, old_block, inner)

        if block.shortcut is None:
            self._new = list(map(function_between(block["bn2"].input, block.output), inner))
            return
        finish = function_between([block["bn2"].input, block.input], block.output)
        for index, features in enumerate(inner):
            self._new[index] = finish([features, self._new[index]])

    def _fit_reader(self, block: Block, conv: str, norm: str) -> None:
        """Make a 1×1 convolution give, on the new stream, what it gives on the old."""
        read, stride = function_between(block.input, block[norm].output), block[conv].strides[0]
        pairs = zip(self._new, self._old, strict=True)
        rows = self._sample((x[:, ::stride, ::stride], read(old)) for x, old in pairs)
        _regress(block, conv, norm, *rows)

    def _fit_writer(self, block: Block, old_block: Block, inner: list[Tensor]) -> None:
        """Make the last convolution add what the shortcut lacks of the old block's sum."""
        run_old = function_between(old_block.input, [old_block.sum, old_block.output])
        activate = function_between(block["bn2"].input, block["bn2_relu"].output)
        gate = IDLE_GATE if "attention" in block.layers else 1.0

        def pair(index: int) -> tuple[Tensor, Tensor]:
            wanted, self._old[index] = run_old(self._old[index])
            if block.shortcut is block.input:
                wanted = wanted - self._new[index]
            elif block.shortcut is not None:
                wanted = wanted - function_between(block.input, block.shortcut)(self._new[index])
            return activate(inner[index]), wanted / gate

        _regress(block, "conv3", "bn3", *self._sample(map(pair, range(len(inner)))))

    def _sample(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
        """Rows of each pair's two feature maps, from the same positions."""
        xs, ys = [], []
        for x, y in pairs:
            positions = sample_positions(y, self._per_image, self._rng)
            xs.append(rows_at(x, positions))
            ys.append(rows_at(y, positions))
        return np.concatenate(xs), np.concatenate(ys)


def _regress(block: Block, conv: str, norm: str, x: np.ndarray, y: np.ndarray) -> None:
    """Fit a 1×1 convolution and its BN to give rows `y` from rows `x`. A basis stays as it is."""
    x_mean, y_mean = x.mean(0, dtype="float64"), y.mean(0, dtype="float64")
    x, y = x - x_mean.astype(x.dtype), y - y_mean.astype(y.dtype)
    covariance, cross = ((x.T @ rows).astype("float64") / len(x) for rows in (x, y))
    kernel = block.kernel(conv).numpy()[0, 0].astype("float64")
    if block.basis(conv) is None:
        prior = kernel * stored_scale_and_shift(block[norm])[0]
        kernel = _with_norms_of(kernel, _ridge(covariance, cross, prior, len(x)))
        block.kernel(conv).assign(kernel[None, None])

    variance = np.sum(kernel * (covariance @ kernel), 0).clip(0)
    is_alive = variance > 1e-12 * variance.max()
    scale = np.sum(kernel * cross, 0) / np.where(is_alive, variance, np.inf)
    # Least squares narrows each output, so that layer after layer, less would pass the ReLUs.
    # Half of that is undone.
    narrowing = y.std(0, dtype="float64") / (np.abs(scale) * np.sqrt(variance) + 1e-30)
    scale *= np.sqrt(narrowing.clip(1, _MAX_NARROWING))
    mean = x_mean @ kernel
    set_norm(block[norm], scale, y_mean - scale * mean, mean, variance)


def _ridge(covariance: np.ndarray, cross: np.ndarray, prior: np.ndarray, rows: int) -> np.ndarray:
    """Least squares, held near `prior` in the directions that the images hardly show."""
    variances = np.diag(covariance)
    strength = _DAMPING + _DAMPING_FOR_FEW_ROWS * len(covariance) / rows
    damping = np.diag(strength * (variances + 0.1 * variances.mean()) + 1e-30)
    return prior + linalg.cho_solve(
        linalg.cho_factor(covariance + damping), cross - covariance @ prior
    )


def _with_norms_of(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """A filter's norm means nothing to the BN after it, but sets how fast training turns it."""
    norms = np.linalg.norm(new, axis=0)
    return np.where(norms > 0, new * np.linalg.norm(old, axis=0) / (norms + 1e-300), old)
