"""`sharedbasis compare`."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from tyro.conf import Positional, arg

from keras_sharedbasis.cli.printing import print_json, print_metrics, print_table
from keras_sharedbasis.cli.split_options import SplitOptions
from keras_sharedbasis.config.formats import is_exported_file
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.shipped import shipped_file, shipped_models
from keras_sharedbasis.data.notices import held_notices
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import check_not_input, check_output_file
from keras_sharedbasis.utils.startup import require_tensorflow

if TYPE_CHECKING:
    from keras_sharedbasis.inference.leaderboard import Entry

Located = tuple[str | None, Path]

_HEADER = ("model", "seeds", "parameters", "MACs", "bytes", "top-1", "difference", "p", "paper")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compare(SplitOptions):
    """Compare classifiers on the same images, in one table and one plot."""

    runs: Positional[Annotated[tuple[str, ...], arg(metavar="RUN")]] = ()
    """Run folders, model files, exported files, hf://OWNER/NAME, or names of shipped networks."""
    output: Path = Path("comparison.png")
    """The plot: a .png, .svg or .pdf file."""


def run(given: Compare) -> None:
    models = _locate_all(given)
    check_output_file(given.output, ".png", ".svg", ".pdf")
    for located in models.values():
        check_not_input(given.output, *given.files_read(located))
    require_tensorflow("compare")
    from keras_sharedbasis.data.input_guard import guarding_inputs
    from keras_sharedbasis.inference.leaderboard import plot_rows, summarize

    entries = []
    with guarding_inputs(given.output):
        for name, located in models.items():
            entry, split = _score(given, name, located)
            entries.append(entry)
    result = {**split, **summarize(entries), "plot": str(given.output)}
    plot_rows(result["rows"], given.output)
    if given.json:
        return print_json(result)
    print_metrics(result)
    print_table(_HEADER, [_cells(row) for row in result["rows"]])


def _locate_all(given: Compare) -> dict[str, Located]:
    """By the name that the table shows. --model with --weights names one more, at the end."""
    by_path = dataclasses.replace(given, model=None, weights=None)
    models: list[tuple[str, Located]] = []
    for name in given.runs:
        if name in shipped_models() and not Path(name).exists():
            models.append((name, (None, shipped_file(name))))
        else:
            models.append((name, by_path.locate(name, exported=True)))
    if given.model or given.weights:
        models.append((given.model or str(given.weights), given.locate(None, exported=True)))
    if not models:
        raise UserError("Give the runs or files to compare, as in: compare run1 run2 --data DATA.")
    names, files = [name for name, _ in models], [file.resolve() for _, (_, file) in models]
    for name, file in zip(names, files, strict=True):
        if names.count(name) > 1 or files.count(file) > 1:
            raise UserError(f'"{name}" is given twice. Name each model once.')
    return dict(models)


def _score(given: Compare, name: str, located: Located) -> tuple["Entry", dict[str, str]]:
    """One model's answers, and what says which split they are for."""
    from keras_sharedbasis.graph.profiling import profile
    from keras_sharedbasis.inference.leaderboard import Entry, hits_of
    from keras_sharedbasis.inference.scoring import Scorer
    from keras_sharedbasis.training.devices import Devices

    file, strategy = located[1], Devices().strategy
    try:
        with held_notices():
            with strategy.scope():
                model = given.load(located, "model.evaluate(images, labels)")
            scorer = Scorer(model, strategy, given.batch_size, given.head)
            split, images = given.open_for(scorer.signature)
        hits = hits_of(scorer, images)
    except UserError as error:
        raise UserError(f"{name}: {error}") from None
    costs = {"bytes": file.stat().st_size} if file.is_file() else {}
    if not is_exported_file(file):
        counts = profile(model, scorer.signature.shape)
        costs |= {"parameters": counts.total_parameters, "macs": counts.macs}
    group = _group_of(name, file, given.data if split["split"] in ("train", "all") else None)
    return Entry(name, group, scorer.signature, hits, costs), split


def _group_of(name: str, file: Path, training_data: str | None) -> str:
    """What finished runs have in common if they differ only in their seed."""
    folder = RunFolder(file.parent)
    if file != folder.model or not folder.config.exists():
        return name
    settings = folder.experiment()
    if (
        training_data
        and Path(settings.get("data") or "").resolve() == Path(training_data).resolve()
    ):
        notify(f'warning: "{name}" was trained on these images, so its accuracy is too high.')
    if not folder.metrics.exists():
        notify(f'"{name}" is not finished. Its row is that of its best epoch so far.')
        return name
    return json.dumps(settings, sort_keys=True)


def _cells(row: dict[str, Any]) -> list[str]:
    counts = [f"{row[key]:,}" if row[key] else "" for key in ("parameters", "macs", "bytes")]
    top1, difference, p_value, paper = f"{row['top1']:.2%}", "", "", ""
    if row["top1_std"] is not None:
        top1 += f" (sd {100 * row['top1_std']:.2f})"
    if paired := row["difference"]:
        low, high = (100 * end for end in paired["interval"])
        difference = f"{100 * paired['top1']:+.2f} ({low:+.2f} to {high:+.2f})"
        p_value = f"{paired['p_value']:.2g}"
    if row["paper"]:
        paper = f"{row['paper']['top1']:.2%} on {row['paper']['data']}"
    return [row["name"], str(len(row["runs"])), *counts, top1, difference, p_value, paper]
