"""`load_data`: the trainer's input pipeline as a `tf.data.Dataset`, for stock `fit`."""

import collections
import concurrent.futures
import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from keras_sharedbasis.config.metadata import Preprocessing, Resize
from keras_sharedbasis.config.settings import (
    MAX_IMAGE_SIZE,
    SMALL_IMAGE_SIZE,
    Augmentation,
    TrainSettings,
)
from keras_sharedbasis.data.files.split_folders import Layout
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.transforms import crop_fraction_for
from keras_sharedbasis.data.inspection import faults_in
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.pipeline.loader import THREADS, Loader, chosen_worker_count
from keras_sharedbasis.data.pipeline.parts import (
    EvaluationParts,
    Parts,
    Shard,
    TrainingParts,
    steps_per_epoch,
)
from keras_sharedbasis.data.sources import open_data, split_images
from keras_sharedbasis.utils.errors import UserError, check_choice, check_integer
from keras_sharedbasis.utils.startup import import_frameworks

if TYPE_CHECKING:
    import tensorflow as tf

SplitName = Literal["train", "val", "test", "all"]


def load_data(
    source: str | os.PathLike[str],
    split: SplitName = "train",
    *,
    image_size: int | tuple[int, int],
    batch_size: int,
    augmentation: Augmentation | None = None,
    resize: Resize = "crop",
    interpolation: Literal["bilinear", "bicubic"] = "bilinear",
    seed: int = 0,
    validation_fraction: float = 0.1,
    max_images: int | None = None,
    class_names: Sequence[str] | None = None,
    layout: Layout | None = None,
    label_column: str | None = None,
    white_level: float | None = None,
    data_dir: str | os.PathLike[str] | None = None,
) -> "tf.data.Dataset":
    """Read labelled images as `sharedbasis train` does, for `fit`, `evaluate` and `predict`.

    Give every split the same arguments. The splits then have one class order and no image in
    common, and are those that `train` would use.

    Args:
        source: What `--data` takes: a folder, a label table, an `.npz` file or a TFDS name.
        split: `"train"` is augmented, and shuffled anew for each epoch. `"val"` and `"test"` are
            neither; `"val"` is held out of the training images if the source has none. `"all"`
            gives every image of a source that has no splits, to evaluate on.
        image_size: The side of a square, or `(height, width)`.
        batch_size: For all devices together. The last batches may be smaller.
        augmentation: `"imagenet"`, `"cifar"`, `"light"`, `"shift"` or `"none"`. The default is the
            paper's: `"cifar"` up to 64 pixels, and `"imagenet"` above. With `"imagenet"`, the
            other splits show the central 87.5% of the short side.
        resize: `"squeeze"` fits the whole image in, where `"crop"` cuts out its centre.
        interpolation: `"bilinear"` or `"bicubic"`.
        seed: Fixes the validation split, the orders and the augmentation.
        validation_fraction: How much is held out as `"val"`, up to 5,000 images.
        max_images: Keep only a seeded, stratified subset of `"train"`, of this size.
        class_names: Number the classes in this order, such as a trained model's.
        layout: How to read an ambiguous folder: `"classes"`, `"splits"` or `"table"`.
        label_column: The column of a label table that holds the class, where several could.
        white_level: The stored value that is white, in images of more than 8 bits.
        data_dir: Where TFDS keeps its data.

    Returns:
        A `tf.data.Dataset` of known length. Its elements are `(images, labels)`: float32 RGB pixels
        in 0..255 of shape `(batch, height, width, 3)`, and int32 places in its `class_names`.

    Raises:
        UserError: If the source cannot be read, or has no such split.

    Example:
        >>> import numpy as np
        >>> pixels = np.zeros((40, 12, 12, 3), "uint8")
        >>> np.savez("pets.npz", images=pixels, labels=["dog", "cat"] * 20)
        >>> train = load_data("pets.npz", image_size=8, batch_size=12)
        >>> val = load_data("pets.npz", "val", image_size=8, batch_size=12)
        >>> train.class_names, len(train), len(val)
        (['cat', 'dog'], 3, 1)
    """
    size = _height_and_width(image_size)
    check_integer("batch_size", batch_size, 1)
    augmentation = augmentation or ("cifar" if max(size) <= SMALL_IMAGE_SIZE else "imagenet")
    check_choice("split", split, get_args(SplitName))
    check_choice("augmentation", augmentation, get_args(Augmentation))
    check_choice("resize", resize, get_args(Resize))
    check_choice("layout", layout, (*get_args(Layout), None))
    chosen_worker_count()  # refuses a bad one here, and not inside TensorFlow
    if not isinstance(source, str | os.PathLike):
        raise UserError(f"source must be a path or a TFDS name, not {type(source).__name__}.")
    settings = TrainSettings(
        data=os.fspath(source),
        seed=seed,
        validation_fraction=validation_fraction,
        max_images=max_images,
        layout=layout,
        label_column=label_column,
        white_level=white_level,
        data_dir=None if data_dir is None else Path(data_dir),
    )
    import_frameworks()
    images = _open_split(settings, split)
    if class_names is not None:
        images = images.aligned_to([str(name) for name in class_names])
    if split != "train":
        images = _readable(images)
    view = Preprocessing(crop_fraction_for(augmentation), interpolation).replace(resize=resize)
    examples = LabelledExamples(images, size, view, augmentation)
    examples.first_readable()
    examples.record_files()
    if split == "train":
        dataset = _as_dataset(TrainingParts(examples, batch_size, batch_size, seed))
    else:
        dataset = _as_dataset(EvaluationParts(examples, batch_size))
    dataset.class_names = list(images.classes)
    return dataset


def _height_and_width(image_size: int | tuple[int, int]) -> tuple[int, int]:
    sides = tuple(image_size) if isinstance(image_size, Sequence) else (image_size, image_size)
    if len(sides) != 2:
        raise UserError(f"image_size must be a number or (height, width), not {image_size!r}.")
    for side in sides:
        check_integer("image_size", side, 1)
        if side > MAX_IMAGE_SIZE:
            raise UserError(f"image_size must be at most {MAX_IMAGE_SIZE}, not {side}.")
    return int(sides[0]), int(sides[1])


@held_notices()
def _open_split(settings: TrainSettings, split: SplitName) -> ImageSet:
    found = open_data(
        settings.data,
        settings.data_dir,
        layout=settings.layout,
        label_column=settings.label_column,
        white_level=settings.white_level,
    )
    first = next(iter(found.values()))
    if split == "all" and len(found) == 1:
        return first
    if "train" in found:
        splits = split_images(found, settings)
    else:
        splits = {name: images.aligned_to(first.classes) for name, images in found.items()}
    if split not in splits:
        choices = [*splits, "all"] if len(found) == 1 else list(splits)
        raise UserError(
            f'"{settings.data}" has no split "{split}". Choose from: {", ".join(choices)}.'
        )
    if split not in found:
        note(f'Holding out {len(splits[split]):,} of the images of "{first.source}" as {split}.')
    return splits[split]


def _readable(images: ImageSet) -> ImageSet:
    """Without the unreadable ones, which must be known now for the data set to know its length."""
    faults = faults_in(images)
    if len(faults) == len(images):
        raise UserError(f'None of the images in "{images.source}" can be read. Check the files.')
    for index, reason in faults.items():
        note(f'Skipping "{images.name(index)}": {reason}.')
    return images.subset(np.delete(np.arange(len(images)), list(faults)))


def _as_dataset(parts: Parts) -> "tf.data.Dataset":
    import tensorflow as tf

    from keras_sharedbasis.data.pipeline.batches import without_autotuning

    is_training = isinstance(parts, TrainingParts)
    devices = len(tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU"))
    steps = steps_per_epoch(len(parts.examples), parts.size)
    last_sizes = _last_batch_sizes(len(parts.examples), parts.size, devices, is_training)
    whole_batches = max(steps - 2, 0)
    epochs = itertools.count() if is_training else itertools.repeat(0)

    def one_epoch() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = next(epochs) * steps
        shard = Shard(parts, range(first, first + steps), replicas=1, own_replicas=range(1))
        batches = ((arrays["images"], arrays["labels"]) for arrays in _load_ahead(shard))
        yield from itertools.islice(batches, whole_batches)
        images, labels = map(np.concatenate, zip(*batches, strict=True))
        for start, stop in itertools.pairwise(np.cumsum([0, *last_sizes])):
            yield images[start:stop], labels[start:stop]

    spec = tuple(
        tf.TensorSpec((None, *parts.spec[key].shape), parts.spec[key].dtype)
        for key in ("images", "labels")
    )
    as_float = tf.autograph.experimental.do_not_convert(
        lambda images, labels: (tf.cast(images, "float32"), labels)
    )
    dataset = tf.data.Dataset.from_generator(one_epoch, output_signature=spec).map(as_float)
    options = tf.data.Options()
    # The generator loads ahead itself. Python would hang at exit if TensorFlow were calling it.
    options.experimental_optimization.inject_prefetch = False
    # There are no files for a strategy to deal out.
    options.experimental_distribute.auto_shard_policy = tf.data.experimental.AutoShardPolicy.DATA
    length = whole_batches + len(last_sizes)
    dataset = dataset.apply(tf.data.experimental.assert_cardinality(length))
    return without_autotuning(dataset.with_options(options))


def _last_batch_sizes(count: int, batch_size: int, devices: int, may_repeat: bool) -> list[int]:
    """How to cut the images of an epoch's last two batches, so that a strategy can deal them out.

    It deals equal parts, rounded up, and convolutions and BN fail on an empty one. Keras also
    averages the parts of the first batch, which must therefore be equal. If no cut will do,
    training repeats a few of the epoch's first images.
    """
    earlier = max(steps_per_epoch(count, batch_size) - 2, 0) * batch_size
    left = count - earlier

    def reaches_all(size: int) -> bool:
        return size == 0 or (devices - 1) * math.ceil(size / devices) < size

    natural = min(left, batch_size)
    cuts = (
        (first, total - first)
        for total in range(left, left + devices if may_repeat else left + 1)
        for first in range(min(total, batch_size), 0, -1)
        if first % devices == 0 and total - first <= batch_size and reaches_all(total - first)
    )
    cut = next(cuts, None) if batch_size % devices == 0 else None
    return [size for size in cut or (natural, left - natural) if size]


def _load_ahead(shard: Shard) -> Iterator[dict[str, np.ndarray]]:
    """Its parts in order, with the next few loading meanwhile."""
    with (
        contextlib.closing(Loader(shard)) as loader,
        concurrent.futures.ThreadPoolExecutor(THREADS) as threads,
    ):
        loading: collections.deque[concurrent.futures.Future] = collections.deque()
        for place in range(len(shard)):
            loading.append(threads.submit(loader.load, place))
            if len(loading) == THREADS:
                yield loading.popleft().result()
        while loading:
            yield loading.popleft().result()
