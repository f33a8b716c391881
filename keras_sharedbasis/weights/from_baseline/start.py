"""Filling a shared preset from its trained baseline."""

import keras

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.layers.classifier import find_classifier
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.from_baseline.copying import copy_by_name
from keras_sharedbasis.weights.from_baseline.factorized import start_factorized
from keras_sharedbasis.weights.from_baseline.refitting import refit_blocks
from keras_sharedbasis.weights.from_baseline.whole_kernels import start_whole_kernels

_WINDOW = 3 * 3


def check_can_start(name: str) -> None:
    """Refuse a preset that cannot start from its baseline."""
    architecture = parse_name(name)
    family = architecture.family
    if not family.is_built_in:
        raise UserError(
            f'"{name}" is of a registered family, so which of its layers stand for those of '
            f'"{family.name}" is unknown. Call factorize() on the trained baseline instead.'
        )
    ranks = zip(family.widths, architecture.shared_ranks, architecture.unique_ranks, strict=False)
    for stage, (width, shared, unique) in enumerate(ranks, 1):
        limit = width if family.filters_per_group else _WINDOW * width
        if shared + unique > limit:
            raise UserError(
                f'"{name}" has {shared + unique} filters in stage {stage}, and "{family.name}" '
                f"can start at most {limit}. Choose lower ranks, or train from scratch."
            )


def start_from_baseline(
    model: keras.Model, baseline: keras.Model, with_head: bool, images: Calibration | None = None
) -> None:
    """Give a preset weights that keep what they can of its baseline's function.

    Args:
        model: A new float32 preset, for which `check_can_start` has passed.
        baseline: Its trained baseline, for the same input. It is not changed.
        with_head: Whether to copy the head, which must then have the same classes.
        images: Typical inputs, with which far more is kept. They need TensorFlow.
    """
    family = parse_name(model.name).family
    if family.variants or family.filters_per_group:
        start_whole_kernels(model, baseline)
        if images is not None:
            refit_blocks(model, baseline, images)
    else:
        start_factorized(model, baseline, images)
    if with_head:
        copy_by_name(baseline, [find_classifier(model)])
