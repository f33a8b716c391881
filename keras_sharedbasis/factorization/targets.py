"""A layer that can be factorised, and the ways to see its kernel as a matrix."""

import dataclasses
import functools
import math
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.adapters.base import FactorizableAdapter
from keras_sharedbasis.graph.profiling import Call
from keras_sharedbasis.kernels.geometry import MAX_AXES, Geometry, Sizes, Tensor
from keras_sharedbasis.utils.errors import UserError

# The covariance of longer columns takes too long to decompose.
_MAX_COLUMN_SIZE = 3072


@dataclasses.dataclass(eq=False)
class Target:
    """A layer to factorise, seen as a convolution, and its uses in one model."""

    adapter: FactorizableAdapter
    calls: list[Call]
    norm: Any = None  # the BN that alone reads its output

    @property
    def layer(self) -> Any:
        return self.adapter.layer

    @property
    def is_in_block(self) -> bool:
        return self.calls[0].step.operation is not self.layer

    @functools.cached_property
    def may_share(self) -> bool:
        """A basis has a fixed number of axes, and a `Dense` may be called on any."""
        counts = {len(call.input_shapes[0]) - 2 for call in self.calls}
        return len(counts) == 1 and 0 <= min(counts) <= MAX_AXES

    @property
    def may_shift(self) -> bool:
        """Whether a constant can be added to its outputs with no new parameter."""
        return self.layer.use_bias or self.norm is not None

    @property
    def axes(self) -> int:
        """How many spatial axes the kernel moves over. If that varies, they count as one."""
        return len(self.calls[0].input_shapes[0]) - 2 if self.may_share else 1

    @functools.cached_property
    def geometry(self) -> Geometry:
        return self.adapter.geometry(self.axes)

    @functools.cached_property
    def kernel_shape(self) -> Sizes:
        return self.adapter.kernel_shape(self.axes)

    @property
    def window(self) -> Sizes:
        return self.kernel_shape[:-2]

    @property
    def channels(self) -> int:
        return self.kernel_shape[-2]

    @property
    def filters(self) -> int:
        return self.kernel_shape[-1]

    @property
    def patch_shape(self) -> tuple[int, int, int]:
        """The window's first axis, all its other axes as one, and the channels."""
        return math.prod(self.window[:1]), math.prod(self.window[1:]), self.channels

    @property
    def filter_kind(self) -> str:
        """As in `3x3_over_16`. Layers of one kind could use the same filters."""
        window = "x".join(map(str, self.window)) or "dense"
        return f"{window}{'_transposed' if self.geometry.transposed else ''}_over_{self.channels}"

    @property
    def parameters(self) -> int:
        return math.prod(self.kernel_shape)

    @functools.cached_property
    def input_shapes(self) -> list[Sizes]:
        """What the kernel is applied to, in each call."""
        shapes = [
            self.adapter.kernel_input_shape(call.input_shapes[0], call.output_shape)
            for call in self.calls
        ]
        return shapes if self.may_share else [(1, math.prod(s[:-1]), s[-1]) for s in shapes]

    @functools.cached_property
    def positions(self) -> int:
        """Of its outputs, in all its calls."""
        return sum(math.prod(call.output_shape[:-1]) for call in self.calls)

    @property
    def macs(self) -> int:
        return self.parameters * self.whole.filter_positions

    @functools.cached_property
    def whole(self) -> "Unfolding":
        return Unfolding(self, is_split=False)

    @functools.cached_property
    def split(self) -> "Unfolding | None":
        height, width, channels = self.patch_shape
        has_two_axes = min(height, width) > 1 and not self.geometry.transposed
        if has_two_axes and height * channels <= _MAX_COLUMN_SIZE:
            return Unfolding(self, is_split=True)
        return None

    def kernel_inputs(self, x: Tensor) -> Tensor:
        """What the kernel is applied to, from the layer's input."""
        return self._with_own_axes(self.adapter.kernel_inputs(x))

    def kernel_outputs(self, y: Tensor) -> Tensor:
        """What the kernel gives, from the layer's output before its activation."""
        return self._with_own_axes(y - self.layer.bias if self.layer.use_bias else y)

    def _with_own_axes(self, x: Tensor) -> Tensor:
        return x if self.may_share else keras.ops.reshape(x, (x.shape[0], -1, x.shape[-1]))


@dataclasses.dataclass(eq=False)
class Unfolding:
    """A kernel as a matrix, whose two factors are filters and the coefficients that mix them.

    Whole, the filters are k×k and the coefficients 1×1. Split, they are k×1 and 1×k.
    """

    target: Target
    is_split: bool

    @property
    def filter_window(self) -> Sizes:
        return self._for_filters(self.target.window)

    @property
    def coefficient_window(self) -> Sizes:
        return self._for_coefficients(self.target.window)

    @property
    def filter_geometry(self) -> Geometry:
        old = self.target.geometry
        strides, dilation = self._for_filters(old.strides), self._for_filters(old.dilation)
        return dataclasses.replace(old, strides=strides, dilation=dilation)

    @property
    def coefficient_geometry(self) -> Geometry:
        old = self.target.geometry
        strides, dilation = map(self._for_coefficients, (old.strides, old.dilation))
        return Geometry(strides, old.padding if self.is_split else "valid", dilation)

    def _for_filters(self, sizes: Sizes) -> Sizes:
        return (sizes[0], *[1] * len(sizes[1:])) if self.is_split else sizes

    def _for_coefficients(self, sizes: Sizes) -> Sizes:
        return (1, *sizes[1:]) if self.is_split else (1,) * len(sizes)

    @functools.cached_property
    def filter_size(self) -> int:
        """The number of values in each filter."""
        return math.prod(self.filter_window) * self.target.channels

    @functools.cached_property
    def coefficients_per_filter(self) -> int:
        return math.prod(self.coefficient_window) * self.target.filters

    @functools.cached_property
    def filter_positions(self) -> int:
        """How often each filter is applied, in all the layer's calls."""
        geometry, shapes = self.filter_geometry, self.target.input_shapes
        if not geometry.transposed:
            shapes = [geometry.output_shape(s, self.filter_window, 1) for s in shapes]  # type: ignore[misc]
        return sum(math.prod(shape[:-1]) for shape in shapes)

    def matrix(self) -> np.ndarray:
        """The kernel, as `(filter_size, coefficients_per_filter)`."""
        target = self.target
        kernel = target.adapter.kernel(target.axes).astype("float64")
        if not np.isfinite(kernel).all():
            raise UserError(
                f'Layer "{target.layer.name}" has weights that are not finite. '
                "Use a model from before its training diverged."
            )
        if self.is_split:
            kernel = kernel.reshape(*target.patch_shape, -1).transpose(0, 2, 1, 3)
        return kernel.reshape(self.filter_size, self.coefficients_per_filter)

    def kernels(self, filters: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernels of the filters and of the coefficients, from two factors of `matrix`."""
        target, rank = self.target, len(mix)
        by_tap = mix.reshape(rank, -1, target.filters).transpose(1, 0, 2)
        return (
            filters.reshape(*self.filter_window, target.channels, rank),
            by_tap.reshape(*self.coefficient_window, rank, target.filters),
        )

    def mean_outputs(
        self, mean_patch: np.ndarray, filters: np.ndarray, mix: np.ndarray
    ) -> np.ndarray:
        """What each filter adds to the mean output, as `(rank, the layer's filters)`."""
        columns = mean_patch.transpose(1, 0, 2) if self.is_split else mean_patch
        responses = columns.reshape(-1, self.filter_size) @ filters
        return np.einsum("wr,rwf->rf", responses, mix.reshape(len(mix), len(responses), -1))
