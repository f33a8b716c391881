"""The layers of a network that is already shared."""

import dataclasses

import keras
import numpy as np

from keras_sharedbasis.adapters.base import Adapter, kernel_macs
from keras_sharedbasis.adapters.convolution import Convolution
from keras_sharedbasis.kernels.geometry import Geometry, Shape, Sizes
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.batch_norm import stored_scale_and_shift
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv


class SharedBasisAdapter(Adapter):
    layer_types = (SharedBasis,)

    def why_not_factorizable(self) -> str:
        return "already shared"


class CoefficientConvAdapter(Adapter):
    layer_types = (CoefficientConv,)
    has_macs = True

    def macs(self, input_shapes: list[Sizes], output_shape: Sizes) -> int:
        layer = self.layer
        filters = (*layer.filter_shape, layer.shared_rank + layer.unique_rank)
        macs = kernel_macs(filters, input_shapes[0] if layer.transposed else output_shape)
        if layer.coefficients is not None:
            macs += kernel_macs(layer.coefficients.shape, output_shape)
        return macs

    def why_not_factorizable(self) -> str:
        return "already shared"

    def is_foldable(self) -> bool:
        """Its convolutions are `filters`, which need its basis, and `after_filters`."""
        return type(self.layer) is CoefficientConv and self.layer.built

    def filters(self, basis: SharedBasis | None) -> Convolution:
        """The unique filters, and then the shared ones."""
        layer = self.layer
        kernels = [] if layer.unique is None else [layer.unique.numpy()]
        if basis is not None:
            kernels.append(layer.shared_filters(basis.kernel.numpy()))
        return Convolution(np.concatenate(kernels, -1), Geometry.of(layer))

    def after_filters(self) -> Convolution:
        """The layer's BN, coefficients and bias, as one pointwise convolution."""
        layer, axes = self.layer, len(self.layer.kernel_size)
        if layer.coefficients is None:
            identity = Convolution.identity(layer.shared_rank + layer.unique_rank, axes)
            return dataclasses.replace(identity, bias=self.bias())
        mix = Convolution(layer.coefficients.numpy(), Geometry.pointwise(axes), self.bias())
        return mix if layer.norm is None else mix.preceded_by(*stored_scale_and_shift(layer.norm))

    def folded(
        self,
        norm: keras.layers.BatchNormalization | None,
        input_shape: Shape,
        layer_type: type[CoefficientConv] = CoefficientConv,
    ) -> CoefficientConv:
        """With its own BN folded in too. Without coefficients, it cannot take a `norm`."""
        old, mix = self.layer, self.after_filters()
        if norm is not None:
            mix = mix.followed_by(*stored_scale_and_shift(norm))
        changes = {"use_bias": mix.bias is not None, "basis_norm": False, "unique_penalty": 0.0}
        changes["activation"] = old.activation  # which may be a function that no config can name
        new = layer_type.from_config(self.inference_config() | changes)
        rank = old.basis_range[1] if old.basis_range else old.shared_rank
        new.build([input_shape, (*old.filter_shape, rank)] if rank else input_shape)
        values = (old.unique, mix.kernel, mix.bias)
        for variable, value in zip((new.unique, new.coefficients, new.bias), values, strict=True):
            if variable is not None:
                variable.assign(value)
        return new
