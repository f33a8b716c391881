"""The examples of a prepared TFDS split, by number. Reading them needs no TensorFlow."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import descriptor_pool, message_factory

from keras_sharedbasis.data.files.file_states import DataVanished


@dataclasses.dataclass(frozen=True, eq=False)
class TFRecordFiles:
    """TFDS itself reads TFRecords only from the start."""

    shards: list[str]
    places: np.ndarray  # rows of (shard, offset, length)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, item: int) -> bytes:
        shard, offset, length = self.places[item]
        with Path(self.shards[shard]).open("rb") as file:
            file.seek(offset)
            if len(record := file.read(length)) < length:
                raise DataVanished.at(self.shards[shard])
        return record


@dataclasses.dataclass(frozen=True, eq=False)
class Records:
    source: str
    files: Any  # gives each serialised example by its number
    schema: tuple[bytes, ...]  # the .proto files that define `tf.train.Example`
    image_key: str

    def __len__(self) -> int:
        return len(self.files)

    def features(self, item: int) -> Any:
        """The example's features, by their flattened names."""
        try:
            record = self.files[item]
        except (OSError, RuntimeError) as error:  # the second is ArrayRecord's
            raise DataVanished.at(getattr(error, "filename", None) or self.name(item)) from None
        return _example_class(self.schema).FromString(record).features.feature

    def image(self, item: int) -> bytes:
        return self.features(item)[self.image_key].bytes_list.value[0]

    def name(self, item: int) -> str:
        return f"{self.source}[{item}]"


@functools.cache
def _example_class(schema: tuple[bytes, ...]) -> Any:
    pool = descriptor_pool.DescriptorPool()
    for file in schema:
        pool.AddSerializedFile(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("tensorflow.Example"))
