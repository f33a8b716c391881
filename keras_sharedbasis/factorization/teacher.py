"""How far a converted model is from the original, on images that it was not fitted on."""

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.applying import FactorizedModel
from keras_sharedbasis.factorization.initialization import FactorWeights
from keras_sharedbasis.factorization.rescaling import rescale
from keras_sharedbasis.graph.signature import Signature, run_model
from keras_sharedbasis.graph.steps import Graph
from keras_sharedbasis.inference.comparison import output_distances

_VALIDATION_FRACTION, _MAX_VALIDATION = 0.2, 128
_FEWEST_TO_SPLIT = 20


def split_for_validation(images: Calibration) -> tuple[Calibration, Calibration]:
    """Images to choose on, and others to fit on. A few images must serve for both."""
    if len(images) < _FEWEST_TO_SPLIT:
        return images, images
    return images.split(min(_VALIDATION_FRACTION, _MAX_VALIDATION / len(images)))


class TeacherEvaluator:
    def __init__(self, teacher: keras.Model, signature: Signature, images: Calibration) -> None:
        self.teacher, self.signature, self._images = teacher, signature, images
        self._expected = [run_model(teacher, batch) for batch in images.even_batches()]

    def losses(self, student: keras.Model) -> np.ndarray:
        """One for each image."""
        pairs = zip(self._images.even_batches(), self._expected, strict=True)
        outputs = self.signature.outputs
        return np.concatenate(
            [output_distances(outputs, run_model(student, x), expected) for x, expected in pairs]
        )


def rescale_if_better(
    graph: Graph,
    factorized: FactorizedModel,
    fitted: list[FactorWeights],
    images: Calibration,
    evaluator: TeacherEvaluator,
) -> None:
    """`rescale`, undone unless it brings the model's outputs nearer to the teacher's."""
    model = factorized.model
    first_loss, first_state = evaluator.losses(model).mean(), model.get_weights()
    rescale(graph, factorized, fitted, images)
    if not evaluator.losses(model).mean() < first_loss:
        model.set_weights(first_state)
