"""The convolution that is made from a shared basis."""

import math
from collections.abc import Callable
from typing import Any, Self

import keras
from keras import ops

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.kernels.geometry import (
    MAX_AXES,
    PADDINGS,
    Geometry,
    Pair,
    Shape,
    Tensor,
    expected_batch_size,
)
from keras_sharedbasis.layers.base import (
    ConstraintLike,
    InitializerLike,
    RegularizerLike,
    as_sizes,
    for_each_axis,
    get_initializer,
    he_fan_out,
    serializable,
    serialize_attributes,
)
from keras_sharedbasis.layers.basis import check_ortho_weight, flat_filters, gram_error
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.private_api import PenalizedLayer
from keras_sharedbasis.utils.errors import UserError, check_integer


class _Unspecified(int):
    """A default that can be told from the same number given on purpose."""


_DEFAULT_KERNEL_SIZE = _Unspecified(3)


@serializable
class CoefficientConv(PenalizedLayer):
    """A convolution whose filters are its own combinations of a `SharedBasis`.

    It computes `[unique filters, basis] -> BN -> 1x1 coefficients`. Like `Conv2D`, it is usually
    followed by a batch normalisation and an activation. It takes its number of spatial axes from
    its input, and so stands for `Dense`, `Conv1D`, `Conv2D` or `Conv3D`.

    Args:
        filters: The number of output channels. `None` means no BN and no coefficients: the
            responses of the filters are the output, as in the paper's bottleneck networks.
        unique_rank: The number of filters that this layer keeps to itself, beside the basis.
        strides: As in `Conv2D`.
        padding: `"symmetric"` (PyTorch's, and the paper's), `"same"` or `"valid"`. The first two
            differ only with a stride or an even kernel. In 1-D it may be `"causal"`.
        dilation_rate: As in `Conv2D`.
        activation: As in `Conv2D`.
        use_bias: Whether to add a bias.
        basis_norm: Whether to normalise the responses before the coefficients.
        basis_range: `(start, stop)`, to use only those filters of the basis. Layers that take
            different ranges have different bases that are kept orthogonal to one another.
        unique_penalty: The weight of each squared entry of basis x unique and of the unique
            filters' own (Gram - I) in the loss. For functional models.
        kernel_size: The window of the unique filters. With a basis, leave it out: it is the
            basis's.
        transposed: Whether the filters are applied as in `Conv2DTranspose`, to upsample.
        kernel_initializer: For the unique filters and the coefficients. By default it is the
            paper's, He's normal for the fan-out.
        bias_initializer: As in `Conv2D`.
        kernel_regularizer: For the unique filters and the coefficients. The basis has its own.
        bias_regularizer: As in `Conv2D`.
        activity_regularizer: As in `Conv2D`.
        kernel_constraint: For the unique filters and the coefficients.
        bias_constraint: As in `Conv2D`.

    Inputs: `[x, basis(x)]`, or `x` alone for a layer of unique filters only. `x` has the shape
    `(batch, *spatial, channels)`, with 0 to 3 spatial axes. With a window of 1 and no stride, its
    mask is passed on, and masked positions stay out of the BN's statistics.

    Output shape: `(batch, *new_spatial, filters)`.

    Attributes:
        filter_shape: Once built, `(*window, channels)`: the shape of each of its filters.

    Raises:
        UserError: If an argument is out of range, or does not suit the input or the basis.

    Example:

    >>> x = images = keras.Input((32, 32, 16))
    >>> basis = SharedBasis(rank=8)
    >>> for _ in range(4):
    ...     x = CoefficientConv(16, unique_rank=1, activation="relu")([x, basis(x)])
    >>> keras.Model(images, x).count_params()
    2448
    """

    def __init__(
        self,
        filters: int | None,
        unique_rank: int = 0,
        strides: int | tuple[int, ...] = 1,
        padding: str = "symmetric",
        dilation_rate: int | tuple[int, ...] = 1,
        activation: str | Callable[[Tensor], Tensor] | None = None,
        use_bias: bool = False,
        basis_norm: bool = True,
        basis_range: tuple[int, int] | None = None,
        unique_penalty: float = 0.0,
        kernel_size: int | tuple[int, ...] = _DEFAULT_KERNEL_SIZE,
        *,
        transposed: bool = False,
        kernel_initializer: InitializerLike | None = None,
        bias_initializer: InitializerLike = "zeros",
        kernel_regularizer: RegularizerLike = None,
        bias_regularizer: RegularizerLike = None,
        activity_regularizer: RegularizerLike = None,
        kernel_constraint: ConstraintLike = None,
        bias_constraint: ConstraintLike = None,
        **kwargs: Any,
    ) -> None:
        # The kernel must arrive in float32 for the penalty, so `call` does its own casting.
        super().__init__(activity_regularizer=activity_regularizer, **{**kwargs, "autocast": False})
        if filters is not None:
            check_integer("filters", filters, 1)
        check_integer("unique_rank", unique_rank, 0)
        if padding not in PADDINGS:
            raise UserError(f"padding must be one of {', '.join(PADDINGS)}, not {padding!r}.")
        self.filters = None if filters is None else int(filters)
        self.unique_rank = int(unique_rank)
        self.strides = as_sizes("strides", strides)
        self.padding = padding
        self.dilation_rate = as_sizes("dilation_rate", dilation_rate)
        self.activation = keras.activations.get(activation)
        self.use_bias = use_bias
        self.basis_norm = basis_norm
        self.basis_range = None if basis_range is None else _as_range(basis_range)
        self._unique_penalty = 0.0
        self.unique_penalty = unique_penalty
        self.kernel_size = as_sizes("kernel_size", kernel_size)
        self.checks_kernel_size = kernel_size is not _DEFAULT_KERNEL_SIZE
        self.transposed = bool(transposed)
        self.kernel_initializer = get_initializer(kernel_initializer)
        self.bias_initializer = get_initializer(bias_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)
        self.bias_constraint = keras.constraints.get(bias_constraint)

    def build(self, input_shape: Any) -> None:
        x_shape, basis_shape = _split_shapes(input_shape)
        if problem := self._problem_with_input(x_shape, basis_shape):
            raise UserError(f'CoefficientConv "{self.name}" {problem}.')
        axes = len(x_shape) - 2
        self.strides = for_each_axis(self, "strides", axes)
        self.dilation_rate = for_each_axis(self, "dilation_rate", axes)
        if basis_shape:
            start, stop = self.basis_range or (0, basis_shape[-1])
            self.shared_rank, self.filter_shape = stop - start, basis_shape[:-1]
        else:
            self.shared_rank = 0
            self.filter_shape = (*for_each_axis(self, "kernel_size", axes), x_shape[-1])
        self.kernel_size = self.filter_shape[:-1]
        self.supports_masking = Geometry.of(self).is_pointwise(self.kernel_size)
        self._add_weights(axes, self.shared_rank + self.unique_rank)

    def _add_weights(self, axes: int, rank: int) -> None:
        self.unique = self.coefficients = self.bias = self.norm = None
        if self.unique_rank:
            self.unique = self._add_kernel("unique", (*self.filter_shape, self.unique_rank))
        if self.filters:
            self.coefficients = self._add_kernel("coefficients", (*[1] * axes, rank, self.filters))
        if self.use_bias:
            self.bias = self.add_weight(
                (self.filters or rank,),
                self.bias_initializer,
                regularizer=self.bias_regularizer,
                constraint=self.bias_constraint,
                name="bias",
            )
        if self.filters and self.basis_norm:
            self.norm = BatchNorm(dtype=self.dtype_policy, name="norm")
            self.norm.build((None, *[None] * axes, rank))
            self.norm.trainable = self.trainable

    def _add_kernel(self, name: str, shape: Shape) -> keras.Variable:
        return self.add_weight(
            shape,
            self.kernel_initializer or he_fan_out(),
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
            autocast=False,
            name=name,
        )

    def _problem_with_input(self, x_shape: Any, basis_shape: Any) -> str | None:
        axes = len(x_shape) - 2
        is_kernel = not basis_shape or (len(basis_shape) == axes + 2 and None not in basis_shape)
        if not (0 <= axes <= MAX_AXES and x_shape[-1] and is_kernel):
            return f"takes [x, basis(x)], but received shapes {x_shape} and {basis_shape}"
        if self.padding == "causal" and axes != 1:
            return f'has "causal" padding, which needs 1 spatial axis, but received shape {x_shape}'
        if basis_shape:
            return self._problem_with_basis(x_shape[-1], basis_shape)
        if not self.unique_rank:
            return "has no filters. Call it on [x, basis(x)], or give it a unique_rank"
        return None

    def _problem_with_basis(self, channels: int, basis_shape: tuple[int, ...]) -> str | None:
        window, (width, rank) = basis_shape[:-2], basis_shape[-2:]
        received = f"received {channels} channels and a basis for {width}"
        if channels % width or rank % (channels // width):
            return f"{received}. Use one basis for each width"
        if channels != width and (self.unique_rank or self.basis_range or self.transposed):
            return f"{received}. A grouped basis takes no unique_rank, basis_range or transposed"
        if self.basis_range and not self.basis_range[0] < self.basis_range[1] <= rank:
            return f"needs a basis_range within 0..{rank}, not {self.basis_range}"
        if not self.checks_kernel_size:
            return None
        if for_each_axis(self, "kernel_size", len(window)) != window:
            return (
                f"has kernel_size={self.kernel_size}, but its basis has {window}. "
                "Give the kernel_size to the SharedBasis"
            )
        return None

    @property
    def unique_penalty(self) -> float:
        return self._unique_penalty

    @unique_penalty.setter
    def unique_penalty(self, weight: float) -> None:
        check_ortho_weight(weight, "unique_penalty")
        if weight != self._unique_penalty:
            self._unique_penalty = float(weight)
            self.retrace_compiled_steps()

    @property
    def is_penalized(self) -> bool:
        penalizable = self.shared_rank and self.unique is not None and self.unique.trainable
        return bool(self.unique_penalty and penalizable)

    def penalty(self, basis: Tensor) -> Tensor:
        """The unique filters' term of the loss."""
        overlap = ops.matmul(ops.transpose(flat_filters(basis)), flat_filters(self.unique))
        return self.unique_penalty * (ops.sum(ops.square(overlap)) + gram_error(self.unique))

    def shared_filters(self, basis: Any) -> Any:
        """The filters of `basis` that this layer uses."""
        return basis[..., slice(*self.basis_range)] if self.basis_range else basis

    def call(self, inputs: Any, training: bool | None = None, mask: Any = None) -> Tensor:
        x, basis = inputs if self.shared_rank else (inputs, None)
        self.add_penalty_once(lambda: self.penalty(basis))
        filters = [] if self.unique is None else [self.unique]
        if basis is not None:
            filters.append(self.shared_filters(basis))
        x = ops.cast(x, self.compute_dtype)
        if training and self._product_is_cheaper(x):
            mix = flat_filters(self.coefficients)
            x = self.responses(x, [ops.matmul(ops.concatenate(filters, -1), mix)], training)
        else:
            x = self.responses(x, filters, training)
            if self.coefficients is not None:
                x = self._mix(x, training, self.compute_mask(inputs, mask))
        if self.bias is not None:
            x = kernels().add_bias(x, self.bias)
        return self.activation(x)

    def _product_is_cheaper(self, x: Tensor) -> bool:
        """Whether to train with one convolution, by the filters times the coefficients."""
        is_grouped = x.shape[-1] != self.filter_shape[-1]
        if not self.filters or self.norm is not None or is_grouped or None in x.shape[1:]:
            return False
        positions = (expected_batch_size(x, training=True) or 1) * math.prod(x.shape[1:-1])
        has_high_rank = self.shared_rank + self.unique_rank >= 0.75 * self.filters
        return has_high_rank and positions >= 4 * math.prod(self.filter_shape)

    def responses(self, x: Tensor, filters: list[Tensor], training: bool | None) -> Tensor:
        """`x` convolved with the unique and the shared filters."""
        kernel = ops.cast(ops.concatenate(filters, -1) if len(filters) > 1 else filters[0], x.dtype)
        return kernels().convolve(x, kernel, Geometry.of(self), expected_batch_size(x, training))

    def _mix(self, responses: Tensor, training: bool | None, mask: Tensor | None) -> Tensor:
        """`BN(responses) @ coefficients`, without writing out the normalised responses."""
        mix, offset, axes = self.coefficients, None, responses.ndim - 2
        if self.norm is not None:
            scale, shift = self.norm.scale_and_shift(responses, training, mask)
            offset = ops.sum(mix * shift[:, None], tuple(range(axes + 1)))
            mix = mix * scale[:, None]
        x = kernels().convolve(responses, ops.cast(mix, responses.dtype), Geometry.pointwise(axes))
        return x if offset is None else kernels().add_bias(x, offset)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Tensor | None:
        return keras.tree.flatten(previous_mask)[0] if self.supports_masking else None

    def compute_output_shape(self, input_shape: Any) -> Shape:
        filters = self.filters or self.shared_rank + self.unique_rank
        x_shape, _ = _split_shapes(input_shape)
        return Geometry.of(self).output_shape(x_shape, self.filter_shape, filters)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "filters": self.filters,
            "unique_rank": self.unique_rank,
            "strides": self.strides,
            "padding": self.padding,
            "dilation_rate": self.dilation_rate,
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "basis_norm": self.basis_norm,
            "basis_range": self.basis_range,
            "unique_penalty": self.unique_penalty,
            "kernel_size": self.kernel_size,
            "transposed": self.transposed,
            **serialize_attributes(self, "kernel_initializer", "bias_initializer"),
            **serialize_attributes(self, "kernel_regularizer", "bias_regularizer"),
            **serialize_attributes(self, "kernel_constraint", "bias_constraint"),
            **serialize_attributes(self, "activity_regularizer"),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        layer = super().from_config(config)
        # Older files, and layers that were not yet built, hold a size that the basis overrides.
        layer.checks_kernel_size = False
        return layer


def _as_range(value: Any) -> Pair:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise UserError(f"basis_range must be (start, stop), not {value!r}.")
    for number in value:
        check_integer("basis_range", number, 0)
    return int(value[0]), int(value[1])


def _split_shapes(shapes: Any) -> tuple[Any, Any]:
    """The shapes of the feature map and of the basis, which may be absent."""
    if len(shapes) == 2 and isinstance(shapes[0], tuple | list):
        return tuple(shapes[0]), tuple(shapes[1])
    return tuple(shapes), None
