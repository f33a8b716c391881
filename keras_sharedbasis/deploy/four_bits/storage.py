"""About how many bytes a kernel adds to a file, at 8 bits and at 4."""

import dataclasses
import math
from typing import NamedTuple

from keras_sharedbasis.config.formats import Target
from keras_sharedbasis.deploy.four_bits.grid import FEWEST_WEIGHTS
from keras_sharedbasis.kernels.geometry import Geometry, Sizes

# For a layer's operations and tensors, and for each filter's scales, zero points and bias.
_PER_LAYER = {"litert": 330, "onnx": 650}
_PER_FILTER = {"litert": 13, "onnx": 17}
_PER_OPERATION = 100
# Cutting out patches takes time for each position, and four bits save bytes for each filter.
_MOST_POSITIONS_FOR_A_FILTER = 10


class Kernel(NamedTuple):
    window: Sizes
    channels: int
    filters: int
    geometry: Geometry
    positions: int = 1  # of its output

    @property
    def filter_size(self) -> int:
        return math.prod(self.window) * self.channels

    @property
    def weights(self) -> int:
        return self.filter_size * self.filters


@dataclasses.dataclass(frozen=True)
class Storage:
    """`most_weights` limits a 4-bit kernel, since TFLite Micro unpacks each into RAM to use it.

    With `for_speed`, a kernel keeps 8 bits where four would cost much time for few bytes.
    """

    target: Target
    most_weights: float = math.inf
    for_speed: bool = False

    def overhead(self, filters: int) -> int:
        """Of one use of a kernel."""
        return _PER_LAYER[self.target.format] + _PER_FILTER[self.target.format] * filters

    def as_int8(self, kernel: Kernel, uses: int = 1) -> int:
        return kernel.weights + uses * self.overhead(kernel.filters)

    def saving(self, kernel: Kernel, uses: int = 1) -> int:
        """What four bits save. It is 0 where they cannot be used, or would not pay."""
        is_supported = (
            not kernel.geometry.transposed
            and len(kernel.window) <= 2
            and kernel.filters > 1
            and kernel.filter_size >= FEWEST_WEIGHTS
            and kernel.weights <= self.most_weights
            and not (self._has_matrix_products and kernel.filter_size % 2)  # as XNNPACK requires
            and not (self.for_speed and self._has_slow_patches(kernel))
        )
        saving = kernel.weights // 2 - uses * self.patches(kernel)
        return saving if is_supported and saving > kernel.weights // 5 else 0

    def patches(self, kernel: Kernel) -> int:
        """The operations that `litert_patches` adds for one use of a 4-bit kernel."""
        count = int(math.prod(kernel.window) > 1)
        for taps, stride in zip(kernel.window, kernel.geometry.strides, strict=True):
            if taps > 1 or stride > 1:
                count += taps + (taps > 1) + (stride > 1)
        return count * _PER_OPERATION if self._has_matrix_products else 0

    def _has_slow_patches(self, kernel: Kernel) -> bool:
        is_large = kernel.positions > _MOST_POSITIONS_FOR_A_FILTER * kernel.filters
        return is_large and self.patches(kernel) > 0

    @property
    def _has_matrix_products(self) -> bool:
        return self.target.format == "litert" and not self.target.is_for_microcontrollers
