"""The orthogonality penalty of a whole model."""

from collections.abc import Sequence

import keras
from keras import ops

from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.private_api import all_layers, layer_feeding
from keras_sharedbasis.utils.errors import UserError


def orthogonality_penalty(model: keras.Layer) -> Tensor:
    """The scalar that the model's bases add to its loss, λ included.

    Bases are found at any depth, inside nested models and custom layers too.

    Args:
        model: Any model or layer.

    Returns:
        A float32 scalar tensor. It is 0 for a model with no basis, and a frozen basis adds nothing.

    Raises:
        UserError: If a layer with a `unique_penalty` is not given its basis in a functional model.

    Example:

    >>> float(orthogonality_penalty(create_model("cifar_resnet20")))
    0.0
    """
    terms = [ops.zeros((), "float32")]
    for layer in all_layers(model):
        if not (isinstance(layer, SharedBasis | CoefficientConv) and layer.built):
            continue
        if layer.is_penalized:
            arguments = [] if isinstance(layer, SharedBasis) else [_basis_of(layer)]
            terms.append(ops.cast(layer.penalty(*arguments), "float32"))
    return ops.sum(ops.stack(terms))


def _basis_of(layer: CoefficientConv) -> Tensor:
    basis = layer_feeding(layer, 1)
    if not isinstance(basis, SharedBasis):
        raise UserError(
            f'The unique_penalty of "{layer.name}" depends on the basis that it is called with. '
            "Call the model and read model.losses, or build it as a functional model."
        )
    return basis.kernel


def pool_penalty(
    ortho_weight: float, bases: Sequence[SharedBasis], convs: Sequence[CoefficientConv] = ()
) -> None:
    """Weight the layers' terms so that they add up to λ × one mean over all their entries.

    The unique filters of `convs` are counted too.
    """
    convs = [conv for conv in convs if conv.shared_rank and conv.unique_rank]
    entries = sum(basis.rank**2 for basis in bases)
    entries += sum(c.unique_rank * (_basis_of(c).shape[-1] + c.unique_rank) for c in convs)
    for basis in bases:
        basis.ortho_weight = ortho_weight * basis.rank**2 / entries
    for conv in convs:
        conv.unique_penalty = ortho_weight / entries
