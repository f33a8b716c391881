"""The code that builds each family, and the way to add a family of one's own."""

import dataclasses
import re
from collections.abc import Callable, Sequence

from keras import KerasTensor

from keras_sharedbasis.config.families import FAMILIES, PAPER_ERRORS, Family
from keras_sharedbasis.config.model_names import Architecture
from keras_sharedbasis.config.protocols import CIFAR10, IMAGENET
from keras_sharedbasis.config.settings import MIN_IMAGE_SIZE, SMALL_IMAGE_SIZE
from keras_sharedbasis.models import densenet, mobilenet, resnet, resnext
from keras_sharedbasis.models.blocks import BuildConfig, TorchKeys
from keras_sharedbasis.utils.errors import UserError, check_integer

Build = Callable[[KerasTensor, BuildConfig], KerasTensor]


@dataclasses.dataclass(frozen=True)
class Network:
    build: Build  # from normalised images to the last feature map
    torch_keys: Callable[[Architecture], TorchKeys] | None = None
    dropout: float = 0.0  # before the classifier


NETWORKS = {
    "densenet": Network(densenet.build, densenet.torch_keys),
    "mobilenet": Network(mobilenet.build, mobilenet.torch_keys, mobilenet.DROPOUT),
    "resnet": Network(resnet.build, resnet.torch_keys),
    "resnext": Network(resnext.build, resnext.torch_keys),
}


def register_family(
    name: str, build: Build, widths: Sequence[int], *, image_size: int = 32, classes: int = 10
) -> None:
    """Add a network of your own, which is then named, trained and searched as ours are.

    `name` becomes its unshared baseline, and `name_s8u1` its form with those shared and unique
    ranks, which double at each stage. Registering a name again replaces it. The family lasts as
    long as the process, but its saved models load without it.

    Args:
        name: Lower-case letters and digits.
        build: `build(x, plan)` goes from normalised images to the last feature map. For the
            baseline, `plan.shared_ranks` and `plan.unique_ranks` are empty; otherwise they hold a
            rank for each stage. `plan.basis_norm` is for its `CoefficientConv` layers. All its
            bases share one mean in the penalty.
        widths: For each stage, the number of channels that its basis is applied to.
        image_size: The default side. Up to 64 it trains as the paper does on CIFAR, and above
            that as on ImageNet.
        classes: The default number of classes.

    Example:

    >>> def build(x, plan):
    ...     x = keras.layers.Conv2D(16, 3, padding="same")(x)
    ...     basis = SharedBasis(plan.shared_ranks[0]) if plan.shared_ranks else None
    ...     for _ in range(4):
    ...         if basis is None:
    ...             x = keras.layers.Conv2D(16, 3, padding="same")(x)
    ...         else:
    ...             x = CoefficientConv(16, plan.unique_ranks[0])([x, basis(x)])
    ...         x = keras.layers.ReLU()(keras.layers.BatchNormalization()(x))
    ...     return x
    >>> register_family("plainnet", build, widths=[16])
    >>> profile(create_model("plainnet_s4u1")).parameters
    2258
    """
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9]*", name, re.ASCII)):
        raise UserError(f"A family's name is lower-case letters and digits, not {name!r}.")
    kind = f"registered {name}"
    if name in FAMILIES and FAMILIES[name].kind != kind:
        raise UserError(f'"{name}" is one of our own families. Choose another name.')
    if not callable(build) or not len(widths):
        raise UserError(
            f'Family "{name}" needs a function to build it, and a width for each stage.'
        )
    for width in widths:
        check_integer("Each width", width, 1)
    check_integer("image_size", image_size, MIN_IMAGE_SIZE)
    check_integer("classes", classes, 1)
    like = CIFAR10 if image_size <= SMALL_IMAGE_SIZE else IMAGENET
    protocol = dataclasses.replace(like, image_size=image_size, classes=classes)
    NETWORKS[kind] = Network(build)
    FAMILIES[name] = Family(kind, protocol, depths=(1,) * len(widths), widths=tuple(widths))
    PAPER_ERRORS[name] = None
