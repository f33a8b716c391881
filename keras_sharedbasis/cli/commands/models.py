"""`sharedbasis models`."""

import dataclasses
from typing import Annotated, Any

from tyro.conf import Positional, arg

from keras_sharedbasis.cli.printing import print_json, print_table
from keras_sharedbasis.config.families import list_models, paper_errors
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.utils.console import progress_bar
from keras_sharedbasis.utils.startup import import_frameworks


@dataclasses.dataclass(frozen=True)
class Models:
    """List networks with their parameters and MACs, and the paper's error."""

    names: Positional[Annotated[tuple[str, ...], arg(metavar="NAME...")]] = ()
    """Default: every preset."""
    json: bool = False
    """Print JSON."""


def run(given: Models) -> None:
    architectures = [parse_name(name) for name in given.names or list_models()]
    import_frameworks()
    from keras_sharedbasis.models.counting import profile_named

    rows: list[dict[str, Any]] = []
    for architecture in progress_bar(iterable=architectures, desc="Counting"):
        counts, baseline = map(profile_named, (architecture.name, architecture.baseline))
        rows.append(
            {
                "model": architecture.name,
                **dataclasses.asdict(counts),
                "saving": 1 - counts.parameters / baseline.parameters,
                "paper_error": paper_errors().get(architecture.name),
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
