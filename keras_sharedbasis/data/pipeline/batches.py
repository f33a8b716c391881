"""Parts as tensors, dealt to the replicas and fetched ahead to their devices by `tf.data`."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data.pipeline.examples import Example, Examples
from keras_sharedbasis.data.pipeline.loader import THREADS, Loader
from keras_sharedbasis.data.pipeline.parts import (
    EvaluationParts,
    Parts,
    Shard,
    TrainingParts,
    steps_per_epoch,
)
from keras_sharedbasis.utils.errors import UserError

_TENSOR_ALIGNMENT = 64


def training_batches(
    examples: Examples,
    batch_size: int,
    accumulation_steps: int,
    seed: int,
    steps: range,
    strategy: tf.distribute.Strategy,
) -> "Batches":
    """`accumulation_steps` elements for each of `steps`."""
    size = batch_size // (accumulation_steps * strategy.num_replicas_in_sync)
    elements = range(steps.start * accumulation_steps, steps.stop * accumulation_steps)
    return Batches(TrainingParts(examples, size, batch_size, seed), elements, strategy)


def evaluation_batches(
    examples: Examples, batch_size: int, strategy: tf.distribute.Strategy
) -> "Batches":
    """Every example once, with its `"index"`. That is -1 for filler and unreadable images."""
    replicas = strategy.num_replicas_in_sync
    size = math.ceil(min(batch_size, len(examples)) / replicas)
    elements = range(steps_per_epoch(len(examples), size * replicas))
    return Batches(EvaluationParts(examples, size), elements, strategy)


class Batches:
    """One pass over `elements`, each of which is a part for every replica.

    Each worker of a cluster loads only its own. To stop early, use it in a `with` block.
    """

    def __init__(self, parts: Parts, elements: range, strategy: tf.distribute.Strategy) -> None:
        self._parts, self._elements = parts, elements
        self._faults: list[UserError] = []
        parts.examples.record_files()
        self._dataset = strategy.distribute_datasets_from_function(self._local_dataset)
        self.element_spec = self._dataset.element_spec

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._loader.close()

    def __iter__(self) -> Iterator[Any]:
        with self:
            iterator = iter(self._dataset)
            for _ in self._elements:
                element = next(iterator)
                if self._faults:
                    raise self._faults[0]
                yield element

    def _local_dataset(self, context: tf.distribute.InputContext) -> tf.data.Dataset:
        replicas = context.num_replicas_in_sync
        local = replicas // context.num_input_pipelines
        first = context.input_pipeline_id * local
        shard = Shard(self._parts, self._elements, replicas, range(first, first + local))
        self._loader = Loader(shard)
        load = functools.partial(_load_or_record, self._loader, self._parts, self._faults)
        return without_autotuning(_as_dataset(load, self._parts, len(shard)).prefetch(2 * local))


def without_autotuning(dataset: tf.data.Dataset) -> tf.data.Dataset:
    """Nothing here is tuned, and freeing an iterator could wait a minute for the tuner to wake."""
    options = tf.data.Options()
    options.autotune.enabled = False
    return dataset.with_options(options)


def _load_or_record(loader: Loader, parts: Parts, faults: list[UserError], place: int) -> Example:
    """TensorFlow would log an error with its traceback, and raise one of its own instead."""
    try:
        if not faults:
            return loader.load(place)
    except UserError as error:
        faults.append(error)
    return _placeholder(parts)


def _placeholder(parts: Parts) -> Example:
    return {
        key: np.zeros((parts.size, *(side or 0 for side in field.shape)), field.dtype)
        for key, field in parts.spec.items()
    }


def _as_dataset(load: Callable[[int], Example], parts: Parts, count: int) -> tf.data.Dataset:
    spec = parts.spec

    def load_arrays(place: np.ndarray) -> list[np.ndarray]:
        arrays = load(int(place))
        return [_aligned(arrays[key]) for key in spec]

    @tf.autograph.experimental.do_not_convert
    def load_tensors(place: tf.Tensor) -> dict[str, tf.Tensor]:
        dtypes = [tf.as_dtype(field.dtype) for field in spec.values()]
        tensors = tf.numpy_function(load_arrays, [place], dtypes)
        return {
            key: tf.ensure_shape(tensor, (parts.size, *field.shape))
            for (key, field), tensor in zip(spec.items(), tensors, strict=True)
        }

    @tf.autograph.experimental.do_not_convert
    def never_used(_: tf.Tensor) -> dict[str, tf.Tensor]:
        return {key: tf.zeros(a.shape, a.dtype) for key, a in _placeholder(parts).items()}

    loaded = tf.data.Dataset.range(count).map(load_tensors, THREADS, deterministic=True)
    # Endless, or at every element the replicas would ask one another whether it was the last,
    # in an eager all-reduce that waits for the devices.
    return loaded.concatenate(tf.data.Dataset.range(1).repeat().map(never_used))


def _aligned(array: np.ndarray) -> np.ndarray:
    """TensorFlow takes an aligned array as it is, and copies any other while it holds the GIL."""
    if array.ctypes.data % _TENSOR_ALIGNMENT == 0:
        return array
    memory = np.empty(array.nbytes + _TENSOR_ALIGNMENT, "uint8")
    start = -memory.ctypes.data % _TENSOR_ALIGNMENT
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    np.copyto(copy, array)
    return copy
