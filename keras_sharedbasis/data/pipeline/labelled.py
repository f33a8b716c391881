"""Images and class labels, as examples."""

import functools

import numpy as np

from keras_sharedbasis.config.metadata import Preprocessing
from keras_sharedbasis.config.settings import Augmentation
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images import transforms
from keras_sharedbasis.data.images.decoding import Stored
from keras_sharedbasis.data.images.resizing import FILTERS, Size
from keras_sharedbasis.data.pipeline.examples import Example, Examples, Field
from keras_sharedbasis.utils.errors import UserError


class LabelledExamples(Examples):
    """Training, evaluation and prediction all get their pixels here."""

    def __init__(
        self,
        images: ImageSet,
        size: Size,
        preprocessing: Preprocessing = Preprocessing(),
        augmentation: Augmentation = "none",
    ) -> None:
        if (interpolation := preprocessing.interpolation) not in FILTERS:
            raise UserError(
                f'The interpolation must be "bilinear" or "bicubic", not {interpolation!r}.'
            )
        spec = {"images": Field((*size, 3), "uint8"), "labels": Field((), "int32")}
        super().__init__(images.source, spec)
        self.images = images
        self._size, self._preprocessing, self._augmentation = size, preprocessing, augmentation

    @property
    def originals(self) -> ImageSet:
        return self.images

    def __len__(self) -> int:
        return len(self.images)

    def name(self, index: int) -> str:
        return self.images.name(index)

    def stored(self, index: int) -> Stored:
        return self.images.stored(index)

    def load(self, index: int, rng: np.random.Generator | None) -> Example:
        read = functools.partial(self.images.read, index)
        if rng is None:
            pixels = transforms.resize(read, self._size, self._preprocessing)
        else:
            pixels = transforms.augment(
                read, self._size, self._augmentation, rng, self._preprocessing
            )
        return {"images": pixels, "labels": np.array(self.images.labels[index])}

    def as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Every readable image and its label, in memory."""
        self.first_readable()
        rows = list(filter(None, map(self.try_load, range(len(self)))))
        return np.stack([row["images"] for row in rows]), np.stack([row["labels"] for row in rows])
