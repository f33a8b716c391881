"""Images, resized as a trained model expects them."""

import contextlib
import math

from keras_sharedbasis.data.depth import spread
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.decoding import BadImage
from keras_sharedbasis.data.images.resizing import Size
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.signature import Signature

_SAMPLED_IMAGES = 32
_ASPECT_TOLERANCE = 0.02


def examples_for(images: ImageSet, signature: Signature) -> LabelledExamples:
    """uint8 RGB images as the model was validated on them, ready for `signature.prepare`.

    It says what it has to assume about the model.
    """
    examples = LabelledExamples(images, signature.size, signature.preprocessing)
    if signature.pixels_notice:
        note(signature.pixels_notice)
    note_assumed_crop(images, signature, signature.size)
    return examples


def note_assumed_crop(images: ImageSet, signature: Signature, size: Size) -> None:
    """Say that cropping is a guess, if it is one and squeezing would give other pixels."""
    preprocessing = signature.preprocessing
    if preprocessing.resize is None and (
        preprocessing.crop_fraction < 1 or _has_other_shapes(images, size)
    ):
        note(
            f'Model "{signature.name}" does not show how images are resized for it: assuming a '
            "centre crop. If they were squeezed in whole, as Keras's loaders do, add --resize "
            "squeeze. Otherwise add --resize crop."
        )


def _has_other_shapes(images: ImageSet, size: Size) -> bool:
    for index in spread(len(images), _SAMPLED_IMAGES):
        with contextlib.suppress(BadImage):  # it is named when its turn comes
            width, height = images.read(index, lambda _: size[::-1]).size
            if not math.isclose(width / height, size[1] / size[0], rel_tol=_ASPECT_TOLERANCE):
                return True
    return False
