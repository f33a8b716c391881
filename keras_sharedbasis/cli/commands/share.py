"""`sharedbasis share`."""

import dataclasses
import math
import signal
from pathlib import Path

from keras_sharedbasis.cli.model_options import ConversionOptions
from keras_sharedbasis.cli.printing import print_json
from keras_sharedbasis.config.settings import flag
from keras_sharedbasis.utils.errors import RunStopped, UserError, check_integer
from keras_sharedbasis.utils.files import check_not_input, check_output_file
from keras_sharedbasis.utils.gpus import claim_gpus
from keras_sharedbasis.utils.onednn import request_onednn
from keras_sharedbasis.utils.startup import require_tensorflow

_IMAGES_TO_FIT = 500
_IMAGES_TO_DISTIL = 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Share(ConversionOptions):
    """Make a trained network smaller and faster, with no labels."""

    data: str
    """Images to calibrate on: a folder, an .npz file or a TFDS name. Labels are not needed."""
    output: Path
    """The .keras file to write."""
    max_parameters: float | None = None
    """The most parameters that the result may have: a count, or below 1, a fraction."""
    max_macs: float | None = None
    """The most multiply-accumulates for an image, likewise. Give this budget for speed."""
    distill_minutes: float | None = None
    """Time to spend on training the result towards the original. The best state is kept."""
    distill_epochs: int = 0
    """A limit on that training in passes over the images."""
    keep_frozen: bool = False
    """Leave frozen layers frozen. They are converted either way."""
    skip: tuple[str, ...] = ()
    """The names of layers, blocks or nested models to leave as they are."""
    calibration_images: int | None = None
    """How many to use. A tenth is held out. Default: 500, or 5,000 with --distill-minutes."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_parameters is None and self.max_macs is None:
            raise UserError("Give a budget: --max-parameters, --max-macs or both.")
        for name in ("max_parameters", "max_macs", "distill_minutes"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise UserError(f"{flag(name)} must be 0 or more, not {getattr(self, name)}.")
        check_integer("--distill-epochs", self.distill_epochs, 0)


def run(given: Share) -> None:
    source = given.locate(given.run)
    check_output_file(given.output, ".keras")
    check_not_input(given.output, source[1], given.data)
    request_onednn()
    require_tensorflow("share")
    claim_gpus()
    model = given.load(source, "sb.share(model, images, 0.5)")
    from keras_sharedbasis.data.calibration import calibration_from_data
    from keras_sharedbasis.sharing.conversion import Conversion
    from keras_sharedbasis.weights.saved import save_model

    usual = _IMAGES_TO_DISTIL if given.distill_minutes else _IMAGES_TO_FIT
    count = given.calibration_images or usual
    conversion = Conversion(
        model,
        lambda: calibration_from_data(
            given.data, given.data_dir, model, count, white_level=given.white_level
        ),
        keep_frozen=given.keep_frozen,
        skip=[name for names in given.skip for name in names.split(",")],
    )
    shared, report = conversion.within(
        given.max_parameters,
        max_macs=given.max_macs,
        distill_minutes=given.distill_minutes,
        distill_epochs=given.distill_epochs,
    )
    save_model(shared, given.output)
    if given.json:
        print_json(dataclasses.asdict(report))
    else:
        print(report)
    if report.distillation and (name := report.distillation.stopped_by):
        message = f'Stopped early. The best state so far is saved in "{given.output}".'
        raise RunStopped(message, status=128 + signal.Signals[name])
