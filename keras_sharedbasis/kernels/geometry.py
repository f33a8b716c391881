"""How a kernel moves over a feature map, and the shape that it gives."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import keras

from keras_sharedbasis.utils.errors import UserError

Tensor = Any  # of whichever backend
Shape = tuple[int | None, ...]
Pair = tuple[int, int]
Sizes = tuple[int, ...]  # one for each spatial axis

MAX_AXES = 3
PADDINGS = ("symmetric", "same", "valid", "causal")
USUAL_BATCH_SIZE = 32
KERAS_TRANSPOSED = (
    keras.layers.Conv1DTranspose,
    keras.layers.Conv2DTranspose,
    keras.layers.Conv3DTranspose,
)


@dataclasses.dataclass(frozen=True)
class Geometry:
    """The strides, padding and dilation of a convolution over 0 to 3 spatial axes.

    "symmetric" padding is PyTorch's: half the window on both sides, whatever the stride. A
    transposed convolution multiplies each size by its stride, unless its padding is "valid".
    """

    strides: Sizes = (1, 1)
    padding: str = "valid"
    dilation: Sizes = (1, 1)
    transposed: bool = False

    def __post_init__(self) -> None:
        if len(self.strides) != len(self.dilation) or self.axes > MAX_AXES:
            raise UserError(
                f"Strides {self.strides} and dilation {self.dilation} must each have one entry "
                f"for each of at most {MAX_AXES} spatial axes."
            )
        if self.padding not in PADDINGS or (self.padding == "causal" and self.axes != 1):
            raise UserError(f"A {self.axes}-D convolution has no {self.padding!r} padding.")

    @classmethod
    def pointwise(cls, axes: int) -> Self:
        """That of a window of one position, as in `Dense`."""
        return cls((1,) * axes, "valid", (1,) * axes)

    @classmethod
    def of(cls, layer: Any) -> Self:
        """That of one of Keras's convolution layers, or of one of ours once it is built."""
        if getattr(layer, "output_padding", None) is not None:
            raise UserError(f'Layer "{layer.name}" has an output_padding, which is not supported.')
        transposed = isinstance(layer, KERAS_TRANSPOSED) or getattr(layer, "transposed", False)
        return cls(tuple(layer.strides), layer.padding, tuple(layer.dilation_rate), transposed)

    @property
    def axes(self) -> int:
        return len(self.strides)

    @property
    def is_dilated(self) -> bool:
        return any(rate > 1 for rate in self.dilation)

    @property
    def is_strided(self) -> bool:
        return any(stride > 1 for stride in self.strides)

    @property
    def is_plain_2d(self) -> bool:
        return self.axes == 2 and not self.transposed

    def is_pointwise(self, window: Sequence[int]) -> bool:
        """Whether each output position reads only the same position of the input."""
        return not self.is_strided and all(size == 1 for size in window[: self.axes])

    def padded(self, padding: str) -> Self:
        return dataclasses.replace(self, padding=padding)

    def margins(self, input_sizes: Sequence[int | None], window: Sequence[int]) -> list[Pair]:
        """The zeros that are put before and after the input, on each spatial axis.

        For a transposed convolution, it is what is cropped from the full output, whose size is
        `(size - 1) * stride + window`. A negative margin then adds zeros. A size may be `None`,
        except under "same" padding with a stride.
        """
        return [self._margin(axis, input_sizes[axis], window[axis]) for axis in range(self.axes)]

    def _margin(self, axis: int, size: int | None, window: int) -> Pair:
        stride, reach = self.strides[axis], (window - 1) * self.dilation[axis]
        if self.transposed:
            excess = reach + 1 - stride
            if self.padding == "valid":
                return 0, min(excess, 0)
            before = {"same": max(excess, 0) // 2, "symmetric": reach // 2, "causal": 0}
            return before[self.padding], excess - before[self.padding]
        if self.padding != "same":
            fixed = {"valid": (0, 0), "symmetric": (reach // 2, reach // 2), "causal": (reach, 0)}
            return fixed[self.padding]
        if size is None and stride > 1:
            raise UserError(
                f'The "same" padding of this convolution with strides {self.strides} depends on '
                "the input's size. Give the model a fixed input size."
            )
        total = max(reach - ((size or 1) - 1) % stride, 0)
        return total // 2, total - total // 2

    def output_shape(self, shape: Shape, window: Sequence[int], filters: int) -> Shape:
        """For a `(batch, *spatial, channels)` input. `window` may be the kernel's whole shape."""
        sizes = (self._length(axis, shape[axis + 1], window[axis]) for axis in range(self.axes))
        return (shape[0], *sizes, filters)

    def _length(self, axis: int, size: int | None, window: int) -> int | None:
        if size is None:
            return None
        stride, reach = self.strides[axis], (window - 1) * self.dilation[axis]
        margin = sum(self._margin(axis, size, window))
        if self.transposed:
            return (size - 1) * stride + reach + 1 - margin
        return (size + margin - reach - 1) // stride + 1


def expected_batch_size(x: Tensor, training: bool | None) -> int | None:
    """What a trainable layer gives to `convolve`: only training graphs are never exported."""
    return (x.shape[0] or USUAL_BATCH_SIZE) if training else None
