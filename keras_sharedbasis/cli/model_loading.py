"""Opening the model that a command names, with all that its flags and its folder say about it."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import keras

from keras_sharedbasis.config.formats import is_exported_file
from keras_sharedbasis.config.metadata import Predicts
from keras_sharedbasis.config.settings import flag
from keras_sharedbasis.config.weight_sources import as_weights
from keras_sharedbasis.data.label_file import names_beside, read_class_names
from keras_sharedbasis.graph.signature import Signature, signature_of
from keras_sharedbasis.graph.signature_edits import with_image_size, with_metadata
from keras_sharedbasis.graph.steps import is_graph
from keras_sharedbasis.models.detectors.detector import Detector
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.saved import load_saved_model, saved_loss
from keras_sharedbasis.weights.torch_model import load_checkpoint_model

if TYPE_CHECKING:
    from keras_sharedbasis.cli.model_options import ModelOptions

# Keras's losses, by their names in lower case and without underscores.
_REGRESSION_LOSS = re.compile("ms[el]e?|map?e|mean(squared|absolute).*|huber(loss)?|logcosh")
_CLASS_LOSS = re.compile(".*(crossentropy|hinge)|bce|dice|tversky")


def load_model(
    name: str | None, file: Path, given: "ModelOptions", python_call: str, detectors: bool = False
) -> Any:
    """A Keras model, or an `ExportedModel`. `ModelOptions.load` describes the arguments."""
    weights = as_weights(file)
    if name is not None or isinstance(weights, str):
        model = load_checkpoint_model(name, weights, given.image_size)
        return _with_statements(model, _statements(signature_of(model), given))
    if is_exported_file(file):
        from keras_sharedbasis.deploy.exported_model import ExportedModel

        exported = ExportedModel(file, given.image_size, given.pixels, given.white_level)
        stated = _statements(exported.signature, given, file)
        exported.signature = exported.signature.stating(**stated)
        return exported

    model = load_saved_model(file, python_call)
    if isinstance(model, Detector):
        if not detectors:
            raise UserError(f'"{file}" holds a detector. This command takes a classifier.')
        return _detector_with_flags(model, given, file)
    if not is_graph(model):
        raise UserError(f'"{file}" holds a subclassed model. In Python, run: {python_call}')
    if given.model not in (None, model.name):
        notify(f'warning: "{file}" holds "{model.name}", which is used. --model is ignored.')
    own = signature_of(model)
    stated = _statements(own, given, file, saved_loss(file))
    if own.pixels_known and given.pixels not in (None, own.pixels):
        notify(
            f'warning: "{file}" is made for {own.pixels} pixels, but --pixels says {given.pixels}.'
        )
    if given.image_size:
        model = with_image_size(model, given.image_size)
    return _with_statements(model, stated)


def _with_statements(model: keras.Model, stated: dict[str, Any]) -> keras.Model:
    return with_metadata(model, **stated) if stated else model


def _detector_with_flags(model: Detector, given: "ModelOptions", file: Path) -> Detector:
    if given.pixels not in (None, "0..255"):
        raise UserError(f'"{file}" holds a detector, which takes 0..255. Leave out --pixels.')
    for name in ("resize", "predicts", "labels"):
        if getattr(given, name):
            raise UserError(f"{flag(name)} does not apply to a detector. Leave it out.")
    model.image_size = given.image_size or model.image_size
    return with_metadata(model, white_level=given.white_level) if given.white_level else model


def _statements(
    own: Signature, given: "ModelOptions", file: Path | None = None, loss: str | None = None
) -> dict[str, Any]:
    """The fields of `Metadata` that the flags state, or else the model's loss and its folder."""
    stated: dict[str, Any] = {
        "pixels": given.pixels,
        "white_level": given.white_level,
        "resize": given.resize,
        "head": getattr(given, "head", None) if len(own.outputs) > 1 else None,
        "predicts": given.predicts or _implied_by(loss, own),
    }
    if given.labels and not given.predicts:
        stated["predicts"] = None  # names say more than a loss does
    signature = own.stating(**stated)  # which refuses what cannot be
    scores = signature.class_output
    if given.labels:
        units = signature.require_class_output().units
        stated["class_names"] = read_class_names(given.labels.expanduser(), units)
    elif file and scores and not signature.class_names:
        stated["class_names"] = names_beside(file, scores.units)
    return {key: value for key, value in stated.items() if value is not None}


def _implied_by(loss: str | None, signature: Signature) -> Predicts | None:
    """What a model's one output is, going by the loss that it was trained with."""
    if loss is None or len(signature.outputs) != 1 or not signature.outputs[0].is_assumed:
        return None
    (output,), loss = signature.outputs, loss.lower().replace("_", "")
    if _CLASS_LOSS.fullmatch(loss):
        return "class" if output.is_vector else "mask"
    # Classifiers are trained on the squared error too, so it only confirms the likelier reading.
    return "value" if output.predicts == "value" and _REGRESSION_LOSS.fullmatch(loss) else None
