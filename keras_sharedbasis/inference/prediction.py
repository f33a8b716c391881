"""A model's answers for image files."""

from typing import Any

import numpy as np
from scipy import special

from keras_sharedbasis.data.files.folders import open_files
from keras_sharedbasis.data.model_inputs import examples_for
from keras_sharedbasis.data.notices import note
from keras_sharedbasis.inference.scoring import Scorer


def predict_files(
    scorer: Scorer, files: list[str], white_level: float | None = None
) -> list[dict[str, Any]]:
    """The likeliest class of each readable file, or its values if the model gives those."""
    images = open_files(files, files[0], white_level, scorer.signature.white_level)
    examples = examples_for(images, scorer.signature)
    answers = [
        {"file": files[index], **_answer(scorer, row)}
        for indices, rows in scorer(examples)
        for index, row in zip(indices, rows, strict=True)
    ]
    if answers and (notice := scorer.signature.predicts_notice_for([scorer.output])):
        note(notice)
    return answers


def _answer(scorer: Scorer, row: np.ndarray) -> dict[str, Any]:
    output = scorer.output
    if scorer.gives_values:
        return {"value": float(row[0])} if len(row) == 1 else {"values": row.tolist()}
    classes = scorer.signature.classes
    chances = special.expit(row) if output.kind == "labels" else special.softmax(row)
    ranked = np.argsort(-row, kind="stable")

    def describe(place: int) -> dict[str, Any]:
        return {"label": classes[place], "probability": float(chances[place])}

    best = describe(ranked[0])
    if output.kind == "labels":
        return {**best, "labels": [describe(place) for place in ranked if chances[place] > 0.5]}
    if output.predicts == "value":  # one linear unit, which may yet be a logit
        return {"value": float(row[1]), **best}
    return best
