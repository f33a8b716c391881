"""Images, cropped and scaled as a trained model expects them."""

from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.signature import Signature


def examples_for(images: ImageSet, signature: Signature) -> LabelledExamples:
    """uint8 RGB images as the model was validated on them, ready for `signature.prepare`."""
    examples = LabelledExamples(images, signature.size, signature.preprocessing)
    if signature.pixels_notice:
        note(signature.pixels_notice)
    return examples
