"""Refusing a limit that cannot be met, with the nearest that can."""

import dataclasses
import math
from pathlib import Path

import keras
import numpy as np

from keras_sharedbasis.compression.drafts import Drafts
from keras_sharedbasis.config.formats import Target
from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.arena import Arena, arena_of
from keras_sharedbasis.deploy.exporting import Exporter
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.signature_edits import with_image_size
from keras_sharedbasis.utils.errors import UserError

_SIZE_MARGIN = 1.05  # for the error in a predicted size
_SIDE_STEP, _SIDES_TRIED = 4, 6


def smallest_reachable(drafts: Drafts, max_macs: int | None) -> tuple[int, int]:
    """In bytes and in MACs."""
    size, macs = drafts.converter.floor(drafts.budget(drafts.plain.bytes, max_macs)).tolist()
    return min(math.ceil(_SIZE_MARGIN * size), drafts.plain.bytes), macs + drafts.mixing_macs


def check_size(drafts: Drafts, name: str, max_bytes: int | None, max_macs: int | None) -> None:
    size, macs = smallest_reachable(drafts, max_macs)
    for limit, lowest, unit in ((max_bytes, size, "bytes"), (max_macs, macs, "MACs")):
        if limit is not None and limit < lowest:
            raise UserError(
                f'"{name}" cannot be brought down to {limit:,} {unit}. The smallest reachable size '
                f"is {lowest:,} {unit}; allow well over that, or start from a smaller model."
            )


def check_ram(model: keras.Model, target: Target, arena: Arena, limit: int, folder: Path) -> None:
    """Neither ranks nor bits make the feature maps smaller."""
    if arena.bytes <= limit:
        return
    problem = f'"{model.name}" needs {arena.bytes:,} bytes of RAM as int8, not {limit:,}'
    found = _side_that_fits(
        model, dataclasses.replace(target, path=folder / "a.tflite"), arena, limit
    )
    if found is None:
        raise UserError(f"{problem}. Allow that, or start from a model with smaller feature maps.")
    side, needed = found
    raise UserError(
        f"{problem}. At {side} pixels it needs {needed:,}: fine-tune it with --image-size {side}, "
        "or allow more."
    )


def _side_that_fits(
    model: keras.Model, target: Target, arena: Arena, limit: int
) -> tuple[int, int] | None:
    """The side and its RAM. Each guess is exported, since maps do not shrink exactly with it."""
    signature = signature_of(model)
    if not signature.has_image_shape or limit <= arena.persistent:
        return None
    side = math.sqrt(math.prod(signature.size))
    for _ in range(_SIDES_TRIED):
        guess = side * math.sqrt((limit - arena.persistent) / arena.feature_maps)
        side = _SIDE_STEP * math.floor(min(guess, side - 1) / _SIDE_STEP)
        if side <= 0:
            return None
        try:
            resized = with_image_size(model, side)
            exporter = Exporter(resized, target)
            shape = tuple(np.array(exporter.signature.shape).tolist())
            images = Calibration.of(made_up_inputs(resized, [shape], 2)[0])
            exporter.write_draft(exporter.lowered(resized), images, 8, target.path)
        except UserError:  # the model is tied to its size
            return None
        if (arena := arena_of(target.path)).bytes <= limit:
            return side, arena.bytes
    return None
