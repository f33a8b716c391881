"""`sharedbasis inspect`."""

import dataclasses
from pathlib import Path
from typing import Literal

from tyro.conf import Positional

from keras_sharedbasis.cli.printing import print_json
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.utils.console import printable
from keras_sharedbasis.utils.files import check_output_file


@dataclasses.dataclass(frozen=True, kw_only=True)
class Inspect:
    """Show a data set as training would read it, and list its unreadable images."""

    data: Positional[str]
    """A folder, a label table, a COCO file, an .npz file or a TFDS name."""
    sheet: Path | None = None
    """Draw sample images with their labels or boxes in this .png or .jpg file."""
    quick: bool = False
    """Do not decode every image in search of unreadable ones."""
    layout: Literal["classes", "splits", "table"] | None = None
    """How to read a folder that could be read in several ways."""
    label_column: str | None = None
    """The column of a label table that holds the class, where several could."""
    white_level: float | None = None
    """The stored value that is white, for images of more than 8 bits. Default: by their depth."""
    box_view: Literal["upright", "stored"] | None = None
    """Whether COCO boxes were drawn on images as EXIF turns them, or as they are stored."""
    validation_fraction: float = TrainSettings.validation_fraction
    """As in `train`."""
    seed: int = 0
    """Fixes the validation split and the samples."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    json: bool = False
    """Print JSON, with every class."""


def run(given: Inspect) -> None:
    common = vars(given).keys() - {"sheet", "quick", "json"}
    settings = TrainSettings(**{name: getattr(given, name) for name in common})
    if given.sheet:
        check_output_file(given.sheet, ".png", ".jpg")
    from keras_sharedbasis.data.input_guard import guarding_inputs
    from keras_sharedbasis.data.inspection import open_as_training_would, unreadable_images
    from keras_sharedbasis.data.summary import summary, summary_lines

    with guarding_inputs(given.sheet):
        splits, refusal = open_as_training_would(settings)
    if not given.json:
        print("\n".join(summary_lines(splits)), flush=True)
    if given.sheet:
        from keras_sharedbasis.data.sheet import write_sheet

        write_sheet(splits, given.sheet, given.seed)
    unreadable = None if given.quick else unreadable_images(splits)
    if given.json:
        print_json({**summary(splits), "unreadable": unreadable, "training_refusal": refusal})
        return
    if unreadable is not None:
        print(f"{len(unreadable):,} unreadable image(s){':' if unreadable else '.'}")
    for image in unreadable or ():
        print(printable(f'  "{image["file"]}": {image["reason"]}.'))
    if refusal:
        print(printable(f"It cannot be trained on. {refusal}"))
