"""Taking a seeded fraction of each class out of a data set."""

import functools

import numpy as np

from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.decoding import BadImage
from keras_sharedbasis.utils.errors import UserError, some_of


def fault_of(images: ImageSet | DetectionSet, index: int) -> str | None:
    """Why an image cannot be read, if it cannot. A JPEG is decoded small, from all its bytes."""
    try:
        images.read(index, lambda _: (1, 1))
    except BadImage as error:
        return str(error)
    return None


def _members(images: ImageSet, order: np.ndarray) -> list[np.ndarray]:
    """Each class's images, in this order."""
    order = order[np.argsort(images.labels[order], kind="stable")]
    return np.split(order, np.cumsum(np.bincount(images.labels))[:-1])


def check_classes_are_readable(images: ImageSet) -> None:
    """Refuse a class whose images all fail, which a model would never see."""
    fault = functools.partial(fault_of, images)
    groups = _members(images, np.arange(len(images)))
    if failed := [group[0] for group in groups if len(group) and all(map(fault, group))]:
        names = some_of([images.classes[images.labels[index]] for index in failed])
        raise UserError(
            f'"{images.source}" has no readable image of {names}. Mend or remove the class. '
            f'For "{images.name(failed[0])}", {fault(failed[0])}.'
        )


def hold_out(
    images: ImageSet, count: int, seed: int, from_every_class: bool = False
) -> tuple[ImageSet, ImageSet]:
    """Take out about `count` images, in each class's proportion: `(taken, rest)`.

    Every class keeps a readable image in the rest. With `from_every_class`, each that has another
    gives one too, even if that makes more than `count`.
    """
    groups = _members(images, np.random.default_rng(seed).permutation(len(images)))
    turns = []
    for group in groups:
        turn = (np.arange(len(group)) + 0.5) / max(len(group), 1)
        readable = (p for p in reversed(range(len(group))) if not fault_of(images, group[p]))
        if (kept := next(readable, None)) is not None:
            turn[kept] = np.inf
            readable = (place for place in range(kept) if not fault_of(images, group[place]))
            if from_every_class and (given := next(readable, None)) is not None:
                turn[given] = -np.inf
        turns.append(turn)
    turn = np.concatenate(turns)
    ranked = np.concatenate(groups)[np.argsort(turn, kind="stable")]
    count = int(np.clip(count, np.sum(turn == -np.inf), np.sum(turn < np.inf)))
    return images.subset(np.sort(ranked[:count])), images.subset(np.sort(ranked[count:]))
