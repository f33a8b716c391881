"""`sharedbasis analyze`."""

import dataclasses
from pathlib import Path
from typing import Any

from keras_sharedbasis.cli.model_options import ModelOptions, Run
from keras_sharedbasis.cli.printing import print_json, print_table
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import check_not_input, check_output_file
from keras_sharedbasis.utils.gpus import claim_gpus
from keras_sharedbasis.utils.startup import require_tensorflow


@dataclasses.dataclass(frozen=True, kw_only=True)
class Analyze(ModelOptions):
    """Plot a trained model's filter similarity or, with --data, the four gradient panels."""

    run: Run = None
    """A run folder or a .keras file."""
    output: Path
    """The .png file to write."""
    data: str | None = None
    """Train --model on these images four times: basis BN on and off, penalty on and off."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    max_images: int = 5000
    """How many of the images to use. They are held in memory."""
    epochs: int = 2
    """The length of each of the four trainings."""
    seed: int = 0
    """For the subset, the initial weights and the order."""


def run(given: Analyze) -> None:
    check_output_file(given.output, ".png")
    check_not_input(given.output, given.run, given.weights)
    figure, rows = _similarity(given) if given.data is None else _gradient_panels(given)
    from keras_sharedbasis.utils.plotting import save_figure

    save_figure(figure, given.output)
    if given.json:
        return print_json(rows)
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    print_table(list(rows[0]), cells)


def _similarity(given: Analyze) -> tuple[Any, list[dict[str, Any]]]:
    model = given.load(given.locate(given.run), "sb.plot_similarities(model)")
    from keras_sharedbasis.analysis import similarity

    return similarity.plot_similarities(model), [
        {"basis": name, "of": kind, "mean_similarity": similarity.mean_off_diagonal(matrix)}
        for name, matrices in similarity.cosine_similarities(model).items()
        for kind, matrix in matrices.items()
    ]


def _gradient_panels(given: Analyze) -> tuple[Any, list[dict[str, Any]]]:
    if given.model is None or given.run or given.weights:
        raise UserError("With --data, four new networks are trained. Give --model and no weights.")
    size = given.image_size or parse_name(given.model).family.protocol.image_size
    settings = TrainSettings(
        data=given.data,
        data_dir=given.data_dir,
        max_images=given.max_images,
        seed=given.seed,
        white_level=given.white_level,
        pixels=given.pixels,
    )
    require_tensorflow("Analysing gradients")
    claim_gpus()
    from keras_sharedbasis.analysis.ablation import check_has_basis_norm, gradient_panels
    from keras_sharedbasis.data.input_guard import guarding_inputs
    from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
    from keras_sharedbasis.data.sources import training_splits

    check_has_basis_norm(given.model)
    with guarding_inputs(given.output):
        images = training_splits(settings)["train"]
    arrays = LabelledExamples(images, (size, size)).as_arrays()
    return gradient_panels(given.model, *arrays, given.epochs, seed=given.seed)
