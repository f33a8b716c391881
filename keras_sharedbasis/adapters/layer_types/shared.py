"""The layers of a network that is already shared."""

from keras_sharedbasis.adapters.base import Adapter, kernel_macs
from keras_sharedbasis.kernels.geometry import Sizes
from keras_sharedbasis.layers.basis import SharedBasis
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
