"""Images that show a converter what a model's inputs look like."""

import dataclasses
import hashlib
import itertools
import math
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.config.settings import Pixels
from keras_sharedbasis.data.model_inputs import examples_for
from keras_sharedbasis.data.notices import held_notices
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.sources import open_unlabelled
from keras_sharedbasis.graph.signature import Signature, signature_of
from keras_sharedbasis.graph.stages import input_scaling
from keras_sharedbasis.layers.classifier import find_classifier
from keras_sharedbasis.utils.console import notify, progress_bar
from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.errors import UserError

MAX_STREAMED_IMAGES = 2000
_CHECKED_AT_ONCE = 64
_VALUES_IN_A_BATCH = 8 * 224 * 224 * 3


def batch_size_for(shape: tuple[int, ...]) -> int:
    """How many inputs of this shape to run through a model at once."""
    return min(max(_VALUES_IN_A_BATCH // math.prod(shape), 4), 64)


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """Inputs of a model, by number. Indexing gives an array of them, as the model takes them.

    Image files and streams are read once, into a temporary file, so they need not fit in memory.
    """

    stored: np.ndarray
    prepare: Callable[[np.ndarray], np.ndarray]
    rows: np.ndarray
    stored_labels: np.ndarray | None = None  # only where they were asked for

    @classmethod
    def of(cls, inputs: np.ndarray) -> "Calibration":
        """Of an array that is already as the model takes it."""
        return cls(inputs, np.asarray, np.arange(len(inputs)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int | slice | np.ndarray | list[int]) -> np.ndarray:
        rows = self.rows[index]
        batch = self.prepare(np.asarray(self.stored[np.atleast_1d(rows)]))
        return batch if np.ndim(rows) else batch[0]

    @property
    def labels(self) -> np.ndarray | None:
        return None if self.stored_labels is None else self.stored_labels[self.rows]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self[0].shape)

    def batches(self, size: int) -> Iterator[np.ndarray]:
        return (self[start : start + size] for start in range(0, len(self), size))

    def even_batches(self, description: str | None = None) -> Iterator[np.ndarray]:
        """Batches of even sizes: a last one of a single image would be slow with oneDNN."""
        count = math.ceil(len(self) / batch_size_for(self.shape[1:]))
        parts: Iterable[np.ndarray] = np.array_split(np.arange(len(self)), count)
        if description:
            parts = progress_bar(iterable=parts, desc=description, unit="batch")
        return (self[part] for part in parts)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value. Both are NaN if any value is."""
        found = np.array([(b.min(), b.max()) for b in self.batches(_CHECKED_AT_ONCE)], "float64")
        return found.min(), found.max()

    def subset(self, index: slice | np.ndarray) -> "Calibration":
        return dataclasses.replace(self, rows=self.rows[index])

    def split(self, fraction: float, seed: int = 0) -> tuple["Calibration", "Calibration"]:
        """`(held_out, rest)`, both shuffled. At least one image is held out."""
        order = np.random.default_rng(seed).permutation(len(self))
        count = max(round(fraction * len(self)), 1)
        return self.subset(order[:count]), self.subset(order[count:])


def calibration_from_data(
    data: str,
    data_dir: Path | None,
    model: keras.Model,
    count: int,
    seed: int = 0,
    white_level: float | None = None,
) -> Calibration:
    """Up to `count` readable images of a `--data` source, in a seeded order."""
    signature = signature_of(model)
    with held_notices():
        images = open_unlabelled(data, data_dir, white_level, signature.white_level)
        examples = examples_for(images, signature)
    return calibration_from_examples(examples, signature, count, seed)


def calibration_from_examples(
    examples: LabelledExamples,
    signature: Signature,
    count: int,
    seed: int = 0,
    with_labels: bool = False,
) -> Calibration:
    """Up to `count` readable ones, in a seeded order, as a model of this signature takes them."""
    examples.first_readable()
    order = np.random.default_rng(seed).permutation(len(examples)).tolist()
    readable = itertools.islice(filter(None, map(examples.try_load, order)), count)
    shown = progress_bar(iterable=readable, total=min(count, len(order)), desc="Reading images")
    labels = []

    def pixels_of(example: Mapping[str, np.ndarray]) -> np.ndarray:
        labels.append(example["labels"])
        return example["images"][None]

    stored = _on_disk(map(pixels_of, shown))

    def prepare(pixels: np.ndarray) -> np.ndarray:
        return keras.ops.convert_to_numpy(signature.prepare(pixels))

    rows = np.arange(len(stored))
    return Calibration(stored, prepare, rows, np.array(labels) if with_labels else None)


def as_calibration(
    images: Any,
    model: keras.Model,
    minimum: int = 1,
    limit: int = MAX_STREAMED_IMAGES,
    pixels: Pixels | None = None,
    with_labels: bool = False,
) -> Calibration:
    """Check what a caller gave as typical inputs of `model`.

    Args:
        images: An array, or an iterable of images or of batches, with or without labels.
        model: What they are for.
        minimum: The fewest images that will do.
        limit: The most to take from an iterable, which may be endless. An array is used whole.
        pixels: The range that the caller says the model takes.
        with_labels: Keep the labels, if every image has one array of them.
    """
    if not isinstance(images, Calibration):
        signature, labels = signature_of(model, pixels), list[Any]()
        if isinstance(images, Mapping) or _is_labelled_array(images, signature):
            labels, images = [_labels_in(images)], _inputs_in(images)
        if hasattr(images, "shape") or not isinstance(images, Iterable) or isinstance(images, str):
            stored = _checked(images, signature)
            rows = np.arange(len(stored))
        else:
            in_memory = _is_list_of_images(images, signature)
            most, kept = sys.maxsize if in_memory else limit, labels if with_labels else None
            stored = _on_disk(_first_batches(images, signature, most, kept))
            may_repeat = len(stored) == limit and not in_memory
            rows = _distinct_rows(stored) if may_repeat else np.arange(len(stored))
        joined = _joined(labels, len(stored)) if with_labels else None
        images = Calibration(stored, lambda x: x.astype(signature.dtype), rows, joined)
        if len(images):
            _check_values(images, model, signature)
    if len(images) < minimum:
        raise UserError(
            f"Expected at least {minimum} calibration image(s), but received {len(images)}."
        )
    return images


def _is_list_of_images(images: Any, signature: Signature) -> bool:
    is_list = isinstance(images, list | tuple) and len(images) > 0
    return is_list and getattr(images[0], "ndim", None) == len(signature.shape)


def _is_labelled_array(images: Any, signature: Signature) -> bool:
    """Whether this is `(x, y)`, as opposed to two batches."""
    if not (isinstance(images, tuple) and len(images) == 2):
        return False
    inputs, labels = (tuple(getattr(part, "shape", ())) for part in images)
    return len(inputs) == len(signature.shape) + 1 and inputs[1:] != labels[1:]


def _inputs_in(batch: Any) -> Any:
    """A batch without its labels and sample weights."""
    if isinstance(batch, Mapping) and batch:
        named = [batch[key] for key in ("images", "image") if key in batch]
        return (
            named[0] if named else max(batch.values(), key=lambda v: len(getattr(v, "shape", ())))
        )
    if isinstance(batch, tuple | list) and batch and not isinstance(batch[0], list | int | float):
        is_images = isinstance(batch, list) and len({getattr(x, "shape", 0) for x in batch}) == 1
        return batch if is_images and len(batch) > 1 else _inputs_in(batch[0])
    return batch


def _labels_in(batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return next((batch[key] for key in ("labels", "label") if key in batch), None)
    return batch[1] if _inputs_in(batch) is not batch and len(batch) > 1 else None


def _joined(labels: list[Any], count: int) -> np.ndarray | None:
    """The labels of all the batches, if they are arrays of numbers."""
    if not labels or any(part is None for part in labels):
        return None
    if any(
        isinstance(part, Mapping | tuple) or np.asarray(part).dtype.kind not in "fiub"
        for part in labels
    ):
        notify("The labels are not one array of numbers, so they are not used.")
        return None
    joined = np.concatenate(labels)
    if len(joined) != count:
        raise UserError(f"There are {count:,} images but {len(joined):,} labels. Give one each.")
    return joined


def _first_batches(
    source: Iterable[Any], signature: Signature, limit: int, labels: list[Any] | None
) -> Iterator[np.ndarray]:
    """Each one's labels are added to `labels`, if that is given."""
    left = limit
    for item in source:
        if left <= 0:
            notify(f"Using the first {limit:,} calibration images. Pass an array to use more.")
            return
        batch = _checked(_inputs_in(item), signature, may_be_one=True)[:left]
        if labels is not None:
            own = _labels_in(item)
            if own is not None and not isinstance(own, Mapping | tuple):
                is_one = np.ndim(_inputs_in(item)) == len(signature.shape)
                own = np.asarray([own] if is_one else own)[:left]
            labels.append(own)
        left -= max(len(batch), 1)
        yield batch.astype(signature.dtype)


def _distinct_rows(images: np.ndarray) -> np.ndarray:
    """An endless stream goes round, and an image that is held out must not be fitted on too."""
    digests = [hashlib.sha256(image.tobytes()).hexdigest() for image in images]
    return np.sort(np.unique(digests, return_index=True)[1])


def _checked(images: Any, signature: Signature, may_be_one: bool = False) -> np.ndarray:
    """`images` as an array, if they have the shape that the model takes."""
    expected = signature.shape
    try:
        array = np.asarray(images)
    except ValueError:
        raise UserError(f"The images differ in size. Resize them all to {expected}.") from None
    if may_be_one and array.ndim == len(expected):
        array = array[None]
    fits = array.ndim == len(expected) + 1 and all(
        wanted in (None, size) for wanted, size in zip(expected, array.shape[1:], strict=True)
    )
    if not fits or array.dtype.kind not in "fiu":
        raise UserError(
            f"Expected an array or batches of calibration images, each of shape {expected}, "
            f"but received {array.dtype} of shape {array.shape}."
        )
    return array


def _on_disk(batches: Iterable[np.ndarray]) -> np.ndarray:
    """The batches end to end, mapped from a file that goes when the array does."""
    count, first = 0, None
    with writing_to(), tempfile.TemporaryFile() as file:
        for batch in batches:
            first = batch if first is None else first
            if batch.shape[1:] != first.shape[1:]:
                raise UserError(
                    f"The images differ in size: {first.shape[1:]} and {batch.shape[1:]}. "
                    "Resize them all to one."
                )
            file.write(batch.tobytes())
            count += len(batch)
        if first is None or not count:
            return np.empty(0)
        file.flush()
        return np.memmap(file, first.dtype, "r", shape=(count, *first.shape[1:]))


def _check_values(images: Calibration, model: keras.Model, signature: Signature) -> None:
    low, high = dataclasses.replace(images, prepare=np.asarray).extremes()
    if not np.isfinite([low, high]).all():
        raise UserError("The calibration images hold NaN or infinity. Remove those.")
    if not signature.pixels_known or fits_range(low, high, signature.pixels):
        return
    message = (
        f"The calibration images range from {low:.3g} to {high:.3g}, but "
        f'"{model.name}" takes pixels in {signature.pixels}.'
    )
    if find_classifier(model) and input_scaling(model):
        raise UserError(f"{message} Do not scale or normalise them.")
    notify(f"warning: {message} Give them as the model takes them.")


def fits_range(low: float, high: float, pixels: Pixels) -> bool:
    """Whether inputs with these extremes can be images in the range that a model takes."""
    if pixels == "0..255":
        return not (0 < high <= 1 or low < -1)
    if pixels == "caffe":
        return low < -3 and high < 160
    lowest, highest = {"0..1": (0, 1), "-1..1": (-1, 1), "torch": (-2.2, 2.7)}[pixels]
    return lowest - 0.25 <= low and high <= highest + 0.25
