"""Adding a family of one's own."""

import dataclasses
import re
from collections.abc import Callable, Sequence

from keras import KerasTensor

from keras_sharedbasis.config.families import Family, all_families, register
from keras_sharedbasis.config.protocols import CIFAR10, IMAGENET
from keras_sharedbasis.config.settings import MIN_IMAGE_SIZE, SMALL_IMAGE_SIZE
from keras_sharedbasis.models.blocks import BuildConfig
from keras_sharedbasis.utils.errors import UserError, check_integer

Build = Callable[[KerasTensor, BuildConfig], KerasTensor]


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
            bases share one mean in the penalty. If it calls `plan.end_stage(x)` with each stage's
            last feature map, `feature_extractor` gives those.
        widths: For each stage, the number of channels that its basis is applied to.
        image_size: The default side. Up to 64 it trains as the paper does on CIFAR, and above
            that as on ImageNet.
        classes: The default number of classes.

    Returns:
        None. `create_model`, `train` and `search` know the name from now on.

    Raises:
        UserError: If the name is malformed or is one of ours, or there are no widths.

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
    if name in all_families() and all_families()[name].is_built_in:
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
    family = Family(
        name,
        build,
        dataclasses.replace(like, image_size=image_size),
        classes,
        depths=(1,) * len(widths),
        widths=tuple(widths),
        presets={name: None},
        is_built_in=False,
    )
    register(family)
