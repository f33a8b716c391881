"""Images and class labels, as examples."""

import numpy as np
import tensorflow as tf

from keras_sharedbasis.data import transforms
from keras_sharedbasis.data.batches import Example, Examples
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.settings import Augmentation


class LabelledExamples(Examples):
    """Training, evaluation and prediction all get their pixels here."""

    def __init__(
        self,
        images: ImageSet,
        size: transforms.Size,
        crop_fraction: float,
        augmentation: Augmentation = "none",
    ) -> None:
        spec = {"images": tf.TensorSpec((*size, 3), tf.uint8), "labels": tf.TensorSpec((), tf.int32)}
        super().__init__(images.source, spec)
        self.images = images
        self._size, self._crop_fraction, self._augmentation = size, crop_fraction, augmentation

    def __len__(self) -> int:
        return len(self.images)

    def name(self, index: int) -> str:
        return self.images.name(index)

    def load(self, index: int, rng: np.random.Generator | None) -> Example:
        image = self.images.read(index)
        if rng is None:
            pixels = transforms.center_crop(image, self._size, self._crop_fraction)
        else:
            pixels = transforms.augment(image, self._size, self._augmentation, rng)
        return {"images": pixels, "labels": np.array(self.images.labels[index])}
