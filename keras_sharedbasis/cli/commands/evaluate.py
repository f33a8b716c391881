"""`sharedbasis evaluate`."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from keras_sharedbasis.cli.model_options import Run
from keras_sharedbasis.cli.printing import print_json, print_metrics, print_recalls
from keras_sharedbasis.cli.split_options import SplitOptions
from keras_sharedbasis.config.formats import is_exported_file
from keras_sharedbasis.config.settings import flag
from keras_sharedbasis.data.notices import held_notices
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import check_not_input, check_output_file
from keras_sharedbasis.utils.startup import require_tensorflow

# What says which split is open, and what measures the model on it.
Job = tuple[dict[str, str], Callable[[], dict[str, Any]]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluate(SplitOptions):
    """Measure a model's accuracy."""

    run: Run = None
    """A run folder, or a .keras, .h5, .tflite or .onnx file."""
    box_view: Literal["upright", "stored"] | None = None
    """For a detector: the view that boxes were drawn on, in images that EXIF turns."""
    replicas: int | None = None
    """Devices to use. Default: every GPU."""
    confusion_matrix: Path | None = None
    """Write the confusion matrix to this .png or .csv file."""
    results: Path | None = None
    """For a detector: write its detections to this .json file, in COCO's results format."""


def run(given: Evaluate) -> None:
    located = given.locate(given.run, exported=True)
    if given.confusion_matrix:
        check_output_file(given.confusion_matrix, ".png", ".csv")
    if given.results:
        check_output_file(given.results, ".json")
    for output in (given.confusion_matrix, given.results):
        check_not_input(output, *given.files_read(located))
    require_tensorflow("evaluate")
    from keras_sharedbasis.data.input_guard import guarding_inputs
    from keras_sharedbasis.models.detectors.detector import Detector
    from keras_sharedbasis.training.devices import Devices

    strategy = Devices(1 if is_exported_file(located[1]) else given.replicas).strategy
    with guarding_inputs(given.confusion_matrix, given.results):
        with held_notices():
            with strategy.scope():
                model = given.load(located, "model.evaluate(images, labels)", detectors=True)
            prepare = _for_detector if isinstance(model, Detector) else _for_classifier
            split, measure = prepare(given, model, strategy)
        metrics = {**split, **measure()}
    if given.json:
        return print_json(metrics)
    print_metrics(metrics)
    if "per_class" in metrics:
        print_recalls(metrics["per_class"])


def _for_classifier(given: Evaluate, model: Any, strategy: Any) -> Job:
    from keras_sharedbasis.inference.evaluation import evaluate_classifier
    from keras_sharedbasis.inference.scoring import Scorer

    _refuse(given, "a classifier", "results", "box_view")
    scorer = Scorer(model, strategy, given.batch_size, given.head)
    split, images = given.open_for(scorer.signature)
    measure = functools.partial(evaluate_classifier, scorer, images, given.confusion_matrix)
    return split, measure


def _for_detector(given: Evaluate, model: Any, strategy: Any) -> Job:
    from keras_sharedbasis.data.detection.sources import open_detection_split
    from keras_sharedbasis.inference.detection import evaluate_detector

    _refuse(given, "a detector", "confusion_matrix", "head", "layout", "label_column")
    split, images = open_detection_split(
        given.data,
        given.data_dir,
        given.split,
        box_view=given.box_view,
        white_level=given.white_level,
        trained_level=model.signature.white_level,
    )
    measure = functools.partial(evaluate_detector, model, images, strategy, given.results)
    return given.describe_split(split, images.source), measure


def _refuse(given: Evaluate, kind: str, *names: str) -> None:
    for name in names:
        if getattr(given, name):
            raise UserError(f"{flag(name)} does not apply to {kind}. Leave it out.")
