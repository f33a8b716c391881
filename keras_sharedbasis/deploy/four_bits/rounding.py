"""Choosing which kernels of a fused model get four bits, and rounding them in place."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from scipy.stats import ortho_group

from keras_sharedbasis.adapters.layer_types.conv import ConvAdapter
from keras_sharedbasis.adapters.layer_types.dense import DenseAdapter
from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.four_bits.gptq import round_kernel
from keras_sharedbasis.deploy.four_bits.storage import Kernel, Storage
from keras_sharedbasis.factorization.fitting import refusing_degenerate_images
from keras_sharedbasis.factorization.gradients import GradientSampler
from keras_sharedbasis.factorization.moments import MAX_IMAGES, measure_moments, patch_covariance
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.profiling import list_calls
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.graph.steps import Graph
from keras_sharedbasis.layers.fused_conv import FusedConv
from keras_sharedbasis.utils.console import progress_bar

# What `export` gives up of the possible saving, to leave the most sensitive layers their 8 bits.
_SPARED = 0.04


@dataclasses.dataclass(eq=False)
class MeasuredKernel:
    target: Target
    covariance: np.ndarray  # of its patches, about `mean_patch`
    mean_patch: np.ndarray
    gradients: np.ndarray  # their covariance at its outputs
    is_rounded: bool = False
    _last: tuple[np.ndarray, np.ndarray] | None = None  # a matrix, and its rounded form

    def saving(self, storage: Storage) -> int:
        return storage.saving(kernel_of(self.target), len(self.target.calls))

    @functools.cached_property
    def loss(self) -> float:
        """The predicted change of the model's outputs, were this kernel alone rounded."""
        matrix = self.target.whole.matrix().astype("float32")
        change = self._rounded(matrix) - matrix
        return float(np.vdot(self.covariance @ change, change @ self.gradients))

    def round(self) -> None:
        """Round what the layer now holds. Its bias makes good the change of the mean output."""
        layer, matrix = self.target.layer, self.target.whole.matrix()
        rounded = self._rounded(matrix)
        layer.kernel.assign(rounded.reshape(layer.kernel.shape))
        if layer.use_bias:
            layer.bias.assign(layer.bias.numpy() + self.mean_patch @ (matrix - rounded))
        self.is_rounded = True

    def _rounded(self, matrix: np.ndarray) -> np.ndarray:
        if self._last is None or not np.array_equal(matrix, self._last[0]):
            with refusing_degenerate_images():
                rounded = round_kernel(matrix, self.covariance.astype("float64"))
            self._last = matrix.astype("float32"), rounded
        return self._last[1]


def kernel_of(target: Target) -> Kernel:
    return Kernel(target.window, target.channels, target.filters, target.geometry, target.positions)


def find_kernels(lowered: keras.Model, shape: tuple[int, ...]) -> list[Target]:
    """The convolutions and dense layers, at any depth, that are not grouped or transposed."""
    calls_of = collections.defaultdict(list)
    for call in list_calls(Graph(lowered), [shape]):
        calls_of[call.layer].append(call)
    targets = []
    for layer, calls in calls_of.items():
        adapter = adapter_for(layer)
        if type(layer) is FusedConv:
            is_whole = layer.kernel_shape[-2] == calls[0].input_shapes[0][-1]
            if is_whole and not (layer.depthwise or layer.transposed):
                targets.append(Target(ConvAdapter(layer), calls))
        elif isinstance(adapter, ConvAdapter | DenseAdapter) and not adapter.why_not_factorizable():
            targets.append(Target(adapter, calls))
    return targets


def measure_kernels(
    lowered: keras.Model, signature: Signature, images: Calibration
) -> list[MeasuredKernel]:
    """In running order. `lowered` is changed, though not its function."""
    _rotate_between_factors(Graph(lowered))
    targets, images = find_kernels(lowered, images.shape[1:]), images.subset(slice(MAX_IMAGES))
    sampler = GradientSampler(lowered, targets, signature.outputs, len(images))
    with differentiable(lowered):
        moments = measure_moments(sampler, images, {}, for_splitting=False)
    kernels = []
    for target in targets:
        if (found := moments.pop(target, None)) is not None:
            covariance = patch_covariance(found).astype("float32")
            gradients = target.positions * found.means["gradients"]
            kernels.append(MeasuredKernel(target, covariance, found.mean_patch.ravel(), gradients))
    return kernels


@contextlib.contextmanager
def differentiable(lowered: keras.Model) -> Iterator[None]:
    convolutions = [layer for layer in inner_layers(lowered) if type(layer) is FusedConv]
    try:
        for layer in convolutions:
            layer.needs_gradients = True
        yield
    finally:
        for layer in convolutions:
            layer.needs_gradients = False


def _rotate_between_factors(graph: Graph) -> None:
    """Mix the responses of a layer's filters at random, and undo that in its coefficients.

    They are principal components, of very unlike sizes. Mixed, they fill one int8 range evenly,
    and are correlated, so that one coefficient can make up for the rounding of another.
    """
    uses = collections.Counter(step.operation for step in graph.steps)

    def is_own_convolution(layer: Any) -> bool:
        is_plain = type(layer) is FusedConv and not (layer.depthwise or layer.transposed)
        return is_plain and uses[layer] == 1

    for step in graph.steps:
        first, following = step.operation, graph.only_consumer(step.outputs[0])
        if not (
            following and is_own_convolution(first) and is_own_convolution(following.operation)
        ):
            continue
        second, rank = following.operation, first.filters
        is_linear = first.activation is keras.activations.linear
        has_bias = first.use_bias and np.any(first.bias.numpy())
        channels = (first.kernel_shape[-2], second.kernel_shape[-2])
        if is_linear and not has_bias and channels == (step.inputs[0].shape[-1], rank) and rank > 1:
            rotation = ortho_group.rvs(rank, random_state=0).astype("float32")
            first.kernel.assign(first.kernel.numpy() @ rotation)
            second.kernel.assign(rotation.T @ second.kernel.numpy())


def cheapest_to_round(
    kernels: list[MeasuredKernel], storage: Storage, needed: float
) -> list[MeasuredKernel]:
    """Those that save `needed` bytes at the least loss, or all that save any. In running order."""
    savings = {k: k.saving(storage) for k in kernels if k.saving(storage) and not k.is_rounded}
    if needed <= 0:
        return []
    if needed >= sum(savings.values()):
        return list(savings)
    losses = {k: k.loss for k in progress_bar(iterable=savings, desc="Rounding", unit="layer")}
    chosen = []
    for kernel in sorted(savings, key=lambda kernel: losses[kernel] / savings[kernel]):
        if needed > 0:
            chosen.append(kernel)
            needed -= savings[kernel]
    for kernel in sorted(chosen, key=losses.__getitem__, reverse=True):  # the last saved too much
        if needed + savings[kernel] <= 0:
            chosen.remove(kernel)
            needed += savings[kernel]
    return [kernel for kernel in savings if kernel in chosen]


def round_most_kernels(
    lowered: keras.Model, signature: Signature, images: Calibration, storage: Storage
) -> None:
    kernels = measure_kernels(lowered, signature, images)
    possible = sum(kernel.saving(storage) for kernel in kernels)
    for kernel in cheapest_to_round(kernels, storage, (1 - _SPARED) * possible):
        kernel.round()
