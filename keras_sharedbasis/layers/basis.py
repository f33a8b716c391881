"""The filter basis that many convolutions share."""

import math
from typing import Any

import keras
from keras import ops

from keras_sharedbasis.kernels.geometry import MAX_AXES, Shape, Tensor
from keras_sharedbasis.layers.base import (
    ConstraintLike,
    InitializerLike,
    RegularizerLike,
    as_sizes,
    for_each_axis,
    get_initializer,
    serializable,
    serialize_attributes,
)
from keras_sharedbasis.layers.private_api import PenalizedLayer
from keras_sharedbasis.utils.errors import UserError, check_integer


def flat_filters(kernel: Tensor) -> Tensor:
    """A kernel as a matrix with one column for each filter."""
    return ops.reshape(kernel, (-1, kernel.shape[-1]))


def gram_error(kernel: Tensor) -> Tensor:
    """The sum of the squared entries of (Gram - I)."""
    filters = flat_filters(kernel)
    size, rank = filters.shape
    # With more filters than inputs, the other Gram is smaller and differs only by a constant.
    vectors = filters if rank <= size else ops.transpose(filters)
    gram = ops.matmul(ops.transpose(vectors), vectors)
    return ops.sum(ops.square(gram - ops.eye(min(size, rank), dtype=gram.dtype))) + max(
        rank - size, 0
    )


@serializable
class SharedBasis(PenalizedLayer):
    """A set of filters that several `CoefficientConv` layers share.

    Calling it on a feature map returns its kernel, and the feature map only tells it the number
    of channels and of spatial axes. Passing the kernel along as a tensor makes the sharing a part
    of the model's graph, so that it survives saving and cloning. Unless it is frozen, it adds
    `ortho_weight * mean((Gram - I) ** 2)` to the model's loss, once however often it is called.

    Args:
        rank: The number of filters.
        kernel_size: Their window: one integer, or one for each spatial axis. Use 1 for tokens.
        ortho_weight: The strength of the orthogonality penalty. 0 turns it off. It may be set
            later, also from a callback, after which `fit` traces its step again.
        groups: The number of groups, for a grouped convolution.
        channels: The number of channels that the filters read. With this and a tuple for
            `kernel_size`, the layer ignores the tensor that it is called on.
        kernel_initializer: As in `Conv2D`.
        kernel_regularizer: As in `Conv2D`. It counts once, beside the orthogonality penalty.
        kernel_constraint: As in `Conv2D`.

    Input shape: `(batch, *spatial, channels)`, with 0 to 3 spatial axes.

    Output shape: `(*kernel_size, channels // groups, rank)`.

    Raises:
        UserError: If an argument is out of range, or does not suit the input.

    Example:

    >>> x = images = keras.Input((32, 32, 16))
    >>> basis = SharedBasis(rank=8)
    >>> basis(x).shape
    (3, 3, 16, 8)
    >>> SharedBasis(rank=8)(keras.Input((16,))).shape
    (16, 8)
    """

    def __init__(
        self,
        rank: int,
        kernel_size: int | tuple[int, ...] = 3,
        ortho_weight: float = 10.0,
        groups: int = 1,
        *,
        channels: int | None = None,
        kernel_initializer: InitializerLike = "orthogonal",
        kernel_regularizer: RegularizerLike = None,
        kernel_constraint: ConstraintLike = None,
        **kwargs: Any,
    ) -> None:
        # The penalty is far below the resolution of 16-bit floats.
        super().__init__(**{**kwargs, "autocast": False})
        check_integer("rank", rank, 1)
        check_integer("groups", groups, 1)
        check_ortho_weight(ortho_weight)
        if channels is not None:
            check_integer("channels", channels, 1)
        self.rank = int(rank)
        self.kernel_size = as_sizes("kernel_size", kernel_size)
        self._ortho_weight = float(ortho_weight)
        self.groups = int(groups)
        self.channels = None if channels is None else int(channels)
        self.kernel_initializer = get_initializer(kernel_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)

    def build(self, input_shape: Shape) -> None:
        channels = self.channels
        if channels is None or isinstance(self.kernel_size, int):
            axes = len(input_shape) - 2
            channels = channels or (input_shape[-1] if input_shape else None)
            if channels is None or not 0 <= axes <= MAX_AXES:
                raise UserError(
                    f'Basis "{self.name}" needs a (batch, *spatial, channels) input with at most '
                    f"{MAX_AXES} spatial axes and known channels, not shape {tuple(input_shape)}."
                )
            self.kernel_size = for_each_axis(self, "kernel_size", axes)
        if channels % self.groups or self.rank % self.groups:
            raise UserError(
                f'Basis "{self.name}" needs channels and rank divisible by groups={self.groups}. '
                f"Received {channels} channels and rank {self.rank}."
            )
        if self.channels is None:
            self.input_spec = keras.InputSpec(ndim=len(input_shape), axes={-1: channels})
        self.kernel = self.add_weight(
            name="kernel",
            shape=(*self.kernel_size, channels // self.groups, self.rank),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
            autocast=False,
        )

    @property
    def ortho_weight(self) -> float:
        return self._ortho_weight

    @ortho_weight.setter
    def ortho_weight(self, weight: float) -> None:
        check_ortho_weight(weight)
        if weight != self._ortho_weight:
            self._ortho_weight = float(weight)
            self.retrace_compiled_steps()

    @property
    def is_penalized(self) -> bool:
        return self.ortho_weight > 0 and self.kernel.trainable

    def penalty(self) -> Tensor:
        """This basis's term of the loss."""
        return self.ortho_weight / self.rank**2 * gram_error(self.kernel)

    def call(self, inputs: Tensor) -> Tensor:
        self.add_penalty_once(self.penalty)
        return ops.cast(self.kernel, self.variable_dtype)

    def compute_output_spec(self, inputs: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(self.kernel.shape, self.variable_dtype)

    def compute_mask(self, inputs: Tensor, previous_mask: Tensor | None) -> None:
        """A kernel has no mask. Saying so keeps Keras from warning that the input's is lost."""

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "rank": self.rank,
            "kernel_size": self.kernel_size,
            "ortho_weight": self.ortho_weight,
            "groups": self.groups,
            "channels": self.channels,
            **serialize_attributes(
                self, "kernel_initializer", "kernel_regularizer", "kernel_constraint"
            ),
        }


def check_ortho_weight(weight: float, name: str = "ortho_weight") -> None:
    if not (math.isfinite(weight) and weight >= 0):
        raise UserError(f"{name} must be 0 or more, not {weight!r}.")
