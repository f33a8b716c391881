"""Each operation as its formula, in `keras.ops`, for any backend."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_sharedbasis.kernels import any_rank
from keras_sharedbasis.kernels.any_rank import CHANNELS_LAST
from keras_sharedbasis.kernels.geometry import Geometry, Tensor


@dataclasses.dataclass(frozen=True)
class Statistics:
    """A batch's mean and variance, for each channel."""

    mean: Tensor
    variance: Tensor  # of the batch itself, by which it is normalised
    unbiased_variance: Tensor  # which PyTorch remembers

    @classmethod
    def of(cls, mean: Tensor, variance: Tensor, count: Tensor) -> "Statistics":
        count = ops.cast(count, variance.dtype)
        return cls(mean, variance, variance * count / ops.maximum(count - 1, 1))


class Kernels:
    """The definitions. A subclass may replace any of them with a faster equivalent."""

    def convolve(
        self, x: Tensor, kernel: Tensor, geometry: Geometry, batch_size: int | None = None
    ) -> Tensor:
        """Convolve with a `(*window, in, out)` kernel, in groups if it is narrower than `x`.

        A transposed convolution's kernel has that layout too, and no groups. The `batch_size` to
        expect allows other algorithms. Leave it out for a graph that may be exported, since
        converters need a plain convolution.
        """
        convolve_2d = functools.partial(self.convolve_2d, batch_size=batch_size)
        return any_rank.convolve(x, kernel, geometry, convolve_2d)

    def convolve_2d(
        self, x: Tensor, kernel: Tensor, geometry: Geometry, batch_size: int | None = None
    ) -> Tensor:
        """The case of `convolve` to which most others are reduced."""
        return _convolve_2d(ops.conv, x, kernel, geometry)

    def convolve_for_inference(
        self,
        x: Tensor,
        kernel: keras.Variable,
        bias: keras.Variable | None,
        geometry: Geometry,
        depthwise: bool,
        as_constants: bool,
    ) -> Tensor:
        """A convolution and its bias, with no need of gradients. The weights may be copied."""
        operation = ops.depthwise_conv if depthwise else ops.conv
        convolve_2d = functools.partial(_convolve_2d, operation)
        x = any_rank.convolve(x, kernel, geometry, convolve_2d, depthwise)
        return x if bias is None else self.add_bias(x, bias)

    def add_bias(self, x: Tensor, bias: Tensor) -> Tensor:
        return x + ops.cast(bias, x.dtype)

    def statistics(self, x: Tensor, synchronized: bool) -> Statistics:
        """Of a batch of feature maps, in at least float32."""
        x = ops.cast(x, keras.backend.result_type(x.dtype, "float32"))
        mean, variance = ops.moments(x, tuple(range(x.ndim - 1)), synchronized=synchronized)
        return Statistics.of(mean, variance, math.prod(ops.shape(x)[:-1]))

    def masked_statistics(self, x: Tensor, mask: Tensor, synchronized: bool) -> Statistics:
        """Of the positions that a Keras mask keeps."""
        x = ops.cast(x, keras.backend.result_type(x.dtype, "float32"))
        kept = ops.reshape(mask, (*ops.shape(mask), *[1] * (x.ndim - mask.ndim)))
        kept = ops.cast(kept, x.dtype) * ops.ones_like(x[..., :1])
        fraction = ops.maximum(self.statistics(kept, synchronized).mean, 1e-12)
        mean = self.statistics(kept * x, synchronized).mean / fraction
        variance = self.statistics(kept * ops.square(x - mean), synchronized).mean / fraction
        return Statistics.of(mean, variance, ops.sum(kept))

    def normalise(
        self, x: Tensor, mean: Tensor, variance: Tensor, gamma: Tensor, beta: Tensor, epsilon: float
    ) -> Tensor:
        scale, shift = scale_and_shift(mean, variance, gamma, beta, epsilon)
        return self.add_bias(x * ops.cast(scale, x.dtype), shift)

    def normalise_by_batch(
        self, x: Tensor, gamma: Tensor, beta: Tensor, epsilon: float, synchronized: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outputs, and the mean and the unbiased variance to remember."""
        seen = self.statistics(x, synchronized)
        # Not `self.normalise`: a kernel for stored statistics may give them no gradient.
        outputs = Kernels.normalise(self, x, seen.mean, seen.variance, gamma, beta, epsilon)
        return outputs, seen.mean, seen.unbiased_variance

    def step_with_momentum(
        self, weight: Any, velocity: keras.Variable, gradient: Tensor, rate: Tensor, momentum: float
    ) -> None:
        velocity.assign(momentum * velocity + gradient)
        weight.assign_sub(ops.cast(rate, weight.dtype) * velocity)

    def run_in_parts(self, model: Callable[[Tensor], Any], x: Any, output_dtypes: Any) -> Any:
        """`model(x)`, for a model that treats each image of a batch alone."""
        return model(x)


def _convolve_2d(
    operation: Callable[..., Tensor], x: Tensor, kernel: Tensor, geometry: Geometry
) -> Tensor:
    x, geometry = pad_symmetrically(x, kernel.shape, geometry)
    return operation(
        x, kernel, geometry.strides, geometry.padding, CHANNELS_LAST, geometry.dilation
    )


def scale_and_shift(
    mean: Tensor, variance: Tensor, gamma: Tensor, beta: Tensor, epsilon: float
) -> tuple[Tensor, Tensor]:
    """Batch normalisation as `scale * x + shift`."""
    scale = ops.rsqrt(variance + epsilon) * gamma
    return scale, beta - scale * mean


def pad_symmetrically(
    x: Tensor, kernel_shape: tuple[int, ...], geometry: Geometry
) -> tuple[Tensor, Geometry]:
    """Turn "symmetric" padding, which is PyTorch's, into one that Keras has."""
    if geometry.padding != "symmetric":
        return x, geometry
    if geometry.strides == (1, 1) and kernel_shape[0] % 2 and kernel_shape[1] % 2:
        return x, geometry.padded("same")
    # TensorFlow's own explicit padding has no oneDNN gradient, and is far slower.
    margins = geometry.margins(x.shape[1:-1], kernel_shape)
    return any_rank.pad(x, margins), geometry.padded("valid")
