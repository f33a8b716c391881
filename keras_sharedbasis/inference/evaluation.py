"""Measuring a trained classifier on a data set."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.model_inputs import examples_for
from keras_sharedbasis.inference.accuracy import ClassTally, measure_accuracy
from keras_sharedbasis.inference.scoring import Scorer
from keras_sharedbasis.utils.console import notify, printable
from keras_sharedbasis.utils.plotting import save_figure
from keras_sharedbasis.utils.tables import write_csv

_MAX_LABELLED_CLASSES = 30


def evaluate_classifier(
    scorer: Scorer, images: ImageSet, confusion_path: Path | None = None
) -> dict[str, Any]:
    """Accuracy over all and for each class, on images that are labelled by the model's classes."""
    classes = scorer.signature.classes
    examples = examples_for(images, scorer.signature)
    tally = ClassTally()
    confusion = np.zeros((len(classes),) * 2 if confusion_path else 0, "int64")

    def observe(labels: np.ndarray, answers: np.ndarray) -> None:
        tally.add(labels, answers)
        if confusion_path:
            np.add.at(confusion, (labels, answers), 1)

    metrics = measure_accuracy(scorer, examples, observe)
    if scorer.output.kind == "labels":
        notify("The model scores each label alone. Its highest is taken as its answer.")
    if scorer.output.predicts == "value":
        notify(
            f'Model "{scorer.signature.name}" gives one linear unit: assuming that it is the logit '
            f'of class "{classes[1]}", and not a measurement. Confirm that with --predicts class.'
        )
    if confusion_path:
        write_confusion_matrix(confusion, classes, confusion_path)
    per_class = [
        {"class": classes[label], "images": tally.seen[label], "recall": recall}
        for label, recall in tally.recalls().items()
    ]
    return {**metrics, "skipped_images": len(examples) - metrics["images"], "per_class": per_class}


def write_confusion_matrix(counts: np.ndarray, classes: tuple[str, ...], path: Path) -> None:
    """Rows are true classes, and columns the model's answers."""
    if path.suffix.lower() == ".csv":
        rows = [(name, *row) for name, row in zip(classes, counts.tolist(), strict=True)]
        return write_csv(path, ("true \\ predicted", *classes), rows)
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(counts, cmap="Blues"), label="Images")
    axes.set(xlabel="Predicted class", ylabel="True class")
    if len(classes) <= _MAX_LABELLED_CLASSES:
        names = [printable(name)[:24] for name in classes]
        axes.set_xticks(range(len(names)), names, rotation=90, parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
        for row, column in np.argwhere(counts):
            colour = "white" if counts[row, column] > counts.max() / 2 else "black"
            axes.text(column, row, counts[row, column], color=colour, ha="center", va="center")
    save_figure(figure, path)
