"""Each command: check what can be checked at once, import the work, and print the result."""

import dataclasses
from pathlib import Path
from typing import Any

from keras_sharedbasis.cli import options
from keras_sharedbasis.cli.printing import (
    print_classes,
    print_detections,
    print_figures,
    print_json,
    print_table,
)
from keras_sharedbasis.console import progress_bar
from keras_sharedbasis.errors import UserError
from keras_sharedbasis.files import check_output_file
from keras_sharedbasis.models.registry import PAPER_ERRORS, list_models, parse_name
from keras_sharedbasis.onednn import request_onednn
from keras_sharedbasis.search.settings import SearchSettings
from keras_sharedbasis.settings import TrainSettings
from keras_sharedbasis.startup import import_frameworks


def _load_model(
    name: str | None, file: Path, image_size: int | None, detectors: bool = False
) -> Any:
    import_frameworks()
    from keras_sharedbasis.graph import is_graph
    from keras_sharedbasis.weights.saved import load_any_model

    model = load_any_model(name, file, image_size)
    if not (detectors or is_graph(model)):
        raise UserError(f'"{file}" holds a detector. This command takes a classifier.')
    return model


def models(given: options.Models) -> None:
    architectures = [parse_name(name) for name in given.names or list_models()]
    import_frameworks()
    from keras_sharedbasis.deploy.profiling import profile_named

    rows: list[dict[str, Any]] = []
    for architecture in progress_bar(iterable=architectures, desc="Counting"):
        counts, baseline = map(profile_named, (architecture.name, architecture.baseline))
        rows.append(
            {
                "model": architecture.name,
                **dataclasses.asdict(counts),
                "saving": 1 - counts.parameters / baseline.parameters,
                "paper_error": PAPER_ERRORS.get(architecture.name),
            }
        )
    if given.json:
        return print_json(rows)
    print_table(
        ("model", "parameters", "MACs", "saving", "paper's top-1 error"),
        [
            (
                row["model"],
                f"{row['parameters']:,}",
                f"{row['macs']:,}",
                f"{row['saving']:.1%}" if row["saving"] else "",
                f"{row['paper_error']:.2f}%" if row["paper_error"] else "",
            )
            for row in rows
        ],
    )


def train(settings: TrainSettings) -> None:
    request_onednn()
    import_frameworks()
    from keras_sharedbasis.training import run

    print_figures(run.train(settings))


def evaluate(given: options.Evaluate) -> None:
    located = given.locate(given.run)
    if given.confusion_matrix:
        check_output_file(given.confusion_matrix, ".png", ".csv")
    if given.results:
        check_output_file(given.results, ".json")
    import_frameworks()
    from keras_sharedbasis.deploy.evaluation import evaluate_classifier
    from keras_sharedbasis.detection.inference import Detector, evaluate_detector
    from keras_sharedbasis.training.devices import Devices

    strategy = Devices(given.replicas).strategy
    with strategy.scope():
        model = _load_model(*located, given.image_size, detectors=True)
    if given.confusion_matrix if isinstance(model, Detector) else given.results:
        raise UserError("--confusion-matrix is for classifiers, and --results for detectors.")
    data = (given.data, given.data_dir, given.split)
    if isinstance(model, Detector):
        figures = evaluate_detector(model, *data, strategy, given.results)
    else:
        figures = evaluate_classifier(
            model, *data, given.batch_size, strategy, given.confusion_matrix
        )
    (print_json if given.json else print_figures)(figures)


def predict(given: options.Predict) -> None:
    from keras_sharedbasis.data.folders import expand_paths

    paths = list(given.paths)
    starts_with_run = not given.weights or not (given.model or (paths and Path(paths[0]).exists()))
    located = given.locate(paths.pop(0) if paths and starts_with_run else None)
    files = expand_paths(paths)
    model = _load_model(*located, given.image_size, detectors=True)
    from keras_sharedbasis.deploy.prediction import classify_files
    from keras_sharedbasis.detection.inference import Detector, detect_in_files

    if isinstance(model, Detector):
        answers = detect_in_files(model, files, given.min_score, given.output)
        print_answers = print_detections
    elif given.output:
        raise UserError("--output draws a detector's boxes. For a classifier, leave it out.")
    else:
        answers, print_answers = classify_files(model, files), print_classes
    (print_json if given.json else print_answers)(answers)
    if unread := len(files) - len(answers):
        raise UserError(f"{unread} of {len(files)} images could not be read. They are named above.")


def export(given: options.Export) -> None:
    from keras_sharedbasis.deploy.formats import choose_format

    located = given.locate(given.run)
    choose_format(given.output, given.int8)
    if given.int8 and given.data is None:
        raise UserError("--int8 needs images to calibrate on. Add --data.")
    model = _load_model(*located, given.image_size)
    from keras_sharedbasis.data.calibration import sample_images
    from keras_sharedbasis.deploy import exporting

    images = None
    if given.data is not None:
        images = sample_images(given.data, given.data_dir, model, given.calibration_images)
    report = exporting.export(
        model,
        given.output,
        given.optimize,
        int8=given.int8,
        calibration_images=images,
        verbose=not given.json,
    )
    if given.json:
        print_json(dataclasses.asdict(report))


def share(given: options.Share) -> None:
    name, file = given.locate(given.run)
    check_output_file(given.output, ".keras")
    if given.output.resolve() == file.resolve():
        raise UserError(f'--output would replace the original, "{file}". Choose another name.')
    model = _load_model(name, file, given.image_size)
    from keras_sharedbasis.data.calibration import sample_images
    from keras_sharedbasis.sharing.conversion import Conversion
    from keras_sharedbasis.weights.saved import save_model

    images = sample_images(given.data, given.data_dir, model, given.calibration_images)
    shared, report = Conversion(model, images).within(given.max_parameters, given.distill_epochs)
    save_model(shared, given.output)
    if given.json:
        print_json(dataclasses.asdict(report))
    else:
        print(report)


def search(settings: SearchSettings) -> None:
    request_onednn()
    import_frameworks()
    from keras_sharedbasis.search import run

    print_figures(run.search(settings))


def analyze(given: options.Analyze) -> None:
    check_output_file(given.output, ".png")
    figure, rows = _similarity(given) if given.data is None else _gradient_panels(given)
    from keras_sharedbasis.plotting import save_figure

    save_figure(figure, given.output)
    if given.json:
        return print_json(rows)
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    print_table(list(rows[0]), cells)


def _similarity(given: options.Analyze) -> tuple[Any, list[dict[str, Any]]]:
    model = _load_model(*given.locate(given.run), given.image_size)
    from keras_sharedbasis.analysis import similarity

    return similarity.plot_similarities(model), [
        {"basis": name, "of": kind, "mean_similarity": similarity.mean_off_diagonal(matrix)}
        for name, matrices in similarity.cosine_similarities(model).items()
        for kind, matrix in matrices.items()
    ]


def _gradient_panels(given: options.Analyze) -> tuple[Any, list[dict[str, Any]]]:
    if given.model is None or given.run or given.weights:
        raise UserError("With --data, four new networks are trained. Give --model and no weights.")
    size = given.image_size or parse_name(given.model).family.protocol.image_size
    settings = TrainSettings(
        data=given.data, data_dir=given.data_dir, max_images=given.max_images, seed=given.seed
    )
    import_frameworks()
    from keras_sharedbasis.analysis.ablation import check_has_basis_norm, gradient_panels
    from keras_sharedbasis.data.labelled import LabelledExamples
    from keras_sharedbasis.data.sources import training_splits

    check_has_basis_norm(given.model)
    arrays = LabelledExamples(training_splits(settings)["train"], (size, size), 1.0).as_arrays()
    return gradient_panels(given.model, *arrays, given.epochs, seed=given.seed)
