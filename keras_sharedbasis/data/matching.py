"""Which of a model's classes each class of a data set is."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from keras_sharedbasis.data.class_names import are_presumed
from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.names import places_in, whole_number
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.utils.errors import UserError, some_of

if TYPE_CHECKING:  # `inspect` reads data with no framework
    from keras_sharedbasis.graph.signature import Signature

_STATE_THE_ORDER = "list the classes in the model's order in a file, and give it as --labels"


def label_for_model(images: ImageSet, signature: "Signature") -> ImageSet:
    """The images, labelled by the model's classes.

    They are matched by name. If no name matches, numbers count the model's classes from 0, and
    as a last resort a model with no names of its own is matched in order. What is only assumed
    gets a notice.
    """
    classes = signature.classes
    is_numbered = classes == tuple(map(str, range(len(classes))))
    has_common_names = any(place is not None for place in places_in(classes, images.classes))
    numbers = _numbers(images.classes)
    if numbers is not None and (is_numbered or not has_common_names):
        labelled = _by_number(images, numbers, classes)
        if not signature.class_names and images.has_class_names:
            _note_other_order(images.source, classes)
        return labelled
    is_only_guessed = is_numbered or (not has_common_names and are_presumed(classes))
    if is_only_guessed and len(images.classes) == len(classes):
        pairs = [f"{name} = {place}" for place, name in enumerate(images.classes)]
        note(
            f'The model does not name the classes of "{images.source}": matching them in order '
            f"({some_of(pairs)}). If it was trained in another, {_STATE_THE_ORDER}."
        )
        return dataclasses.replace(images, classes=classes)
    if not signature.class_names:
        raise UserError(
            f'"{images.source}" has {len(images.classes):,} classes ({some_of(images.classes)}), '
            f"and the model {len(classes):,} that it does not name. To match them, "
            f"{_STATE_THE_ORDER}."
        )
    return images.aligned_to(classes)


def _note_other_order(source: str, numbers: Sequence[str]) -> None:
    """Keras's loaders sort the names of folders as text, which differs from 11 classes on."""
    if (as_text := sorted(numbers)) != list(numbers):
        note(
            f'The model does not name its classes: matching those of "{source}" by number. '
            f"Keras's loaders put such names in another order ({some_of(as_text)}). If it was "
            f"trained that way, {_STATE_THE_ORDER}."
        )


def _numbers(names: Sequence[str]) -> np.ndarray | None:
    numbers = [whole_number(name) for name in names]
    return None if None in numbers else np.array(numbers, "int64")


def _by_number(images: ImageSet, numbers: np.ndarray, classes: tuple[str, ...]) -> ImageSet:
    if outside := [str(number) for number in numbers if not 0 <= number < len(classes)]:
        raise UserError(
            f'"{images.source}" has label {some_of(outside)}, but the model\'s {len(classes)} '
            f"classes are numbered 0 to {len(classes) - 1}. Number the labels from 0, or "
            f"{_STATE_THE_ORDER}."
        )
    if classes[first := numbers.min()] != str(first):
        note(f'Matching the classes of "{images.source}" by number: {first} is "{classes[first]}".')
    return dataclasses.replace(images, classes=classes, labels=numbers[images.labels])


def is_labelled_like(images: ImageSet, classes: Sequence[str]) -> bool:
    """Whether a head for these classes fits the images' labels as they are."""
    places, in_order = places_in(classes, images.classes), list(range(len(classes)))
    numbers = _numbers(images.classes)
    if numbers is not None and all(place is None for place in places):
        return numbers.tolist() == in_order
    return places == in_order


def categories_for_model(dataset: DetectionSet, classes: Sequence[str]) -> DetectionSet:
    """The images, with their categories spelt as the model's. Those it lacks must be unused."""
    places = places_in(classes, list(dataset.categories.values()))
    pairs = list(zip(dataset.categories, places, strict=True))
    counts = dataset.object_counts()
    lacking = [key for key, place in pairs if place is None and (counts is None or counts[key])]
    if lacking:
        raise UserError(
            f'"{dataset.source}" has categories that are not among those trained on: '
            f"{some_of([dataset.categories[key] for key in lacking])}. Rename or remove them. "
            f"Known classes: {some_of(classes)}."
        )
    categories = {key: classes[place] for key, place in pairs if place is not None}
    return dataclasses.replace(dataset, categories=categories)
