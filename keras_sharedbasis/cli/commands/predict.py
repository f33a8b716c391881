"""`sharedbasis predict`."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from keras_sharedbasis.cli.model_options import InferenceOptions
from keras_sharedbasis.cli.printing import print_classes, print_detections, print_json, print_values
from keras_sharedbasis.data.notices import held_notices, note
from keras_sharedbasis.utils.errors import UserError, some_of

Answers = list[dict[str, Any]]

_BATCH_SIZE = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Predict(InferenceOptions):
    """Give each image's class or values, or find the objects in it."""

    paths: Positional[Annotated[tuple[str, ...], arg(metavar="[RUN] IMAGE...")]]
    """RUN (unless --weights is given), then images or folders of them."""
    output: Path | None = None
    """For a detector: draw the boxes and masks on copies of the images, in this folder."""
    min_score: float = 0.3
    """For a detector: leave out the detections that score less."""


def run(given: Predict) -> None:
    from keras_sharedbasis.data.files.folders import expand_paths

    paths = list(given.paths)
    starts_with_run = not given.weights or not (given.model or (paths and Path(paths[0]).exists()))
    located = given.locate(paths.pop(0) if paths and starts_with_run else None, exported=True)
    files = expand_paths(paths)
    with held_notices():
        model = given.load(located, "model.predict(images)", detectors=True)
        answers, print_answers = _predict(given, model, files)
        if answers and located[0] and not given.labels:
            _note_presumed_names(model, located[1])
    if given.json:
        print_json(answers)
    else:
        print_answers(answers)
    if unread := len(files) - len(answers):
        raise UserError(f"{unread} of {len(files)} images could not be read. They are named above.")


def _predict(
    given: Predict, model: Any, files: list[str]
) -> tuple[Answers, Callable[[Answers], None]]:
    """The answers, and what prints them."""
    import tensorflow as tf

    from keras_sharedbasis.inference.detection import Detector, detect_in_files
    from keras_sharedbasis.inference.prediction import predict_files
    from keras_sharedbasis.inference.scoring import Scorer

    if isinstance(model, Detector):
        if given.head:
            raise UserError("--head is for classifiers. For a detector, leave it out.")
        found = detect_in_files(model, files, given.min_score, given.output, given.white_level)
        return found, print_detections
    if given.output:
        raise UserError("--output draws a detector's boxes. For a classifier, leave it out.")
    strategy = tf.distribute.get_strategy()
    scorer = Scorer(model, strategy, _BATCH_SIZE, given.head, may_give_values=True)
    answers = predict_files(scorer, files, given.white_level)
    return answers, print_values if scorer.output.predicts == "value" else print_classes


def _note_presumed_names(model: Any, checkpoint: Path) -> None:
    """A checkpoint file gets the names of the paper's data set that has as many classes."""
    from keras_sharedbasis.layers.classifier import metadata_of

    if checkpoint.is_file() and (names := metadata_of(model).class_names):
        note(
            f'"{checkpoint}" does not name its classes: assuming {some_of(names, 3)}. If they are '
            "others, list them in a file, and give it as --labels."
        )
