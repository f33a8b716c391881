"""The flags that say which trained model a command works on."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from keras_sharedbasis.config.formats import is_exported_file
from keras_sharedbasis.config.metadata import Pixels, Predicts, Resize
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import RunFolder, model_file
from keras_sharedbasis.config.settings import check_image_size, check_white_level, flag
from keras_sharedbasis.config.shipped import is_shipped
from keras_sharedbasis.config.weight_sources import (
    as_weights,
    check_weights_exist,
    is_saved_model,
    resolve_weights,
)
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.gpus import claim_gpus
from keras_sharedbasis.utils.startup import require_tensorflow

Run = Positional[Annotated[str | None, arg(metavar="RUN")]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions:
    model: str | None = None
    """In place of RUN: the name of the network that --weights fits."""
    weights: Path | None = None
    """In place of RUN: a PyTorch or safetensors checkpoint, hf://OWNER/NAME, or cifar10."""
    image_size: int | None = None
    """Default: the size that the model was built for."""
    pixels: Pixels | None = None
    """The range of values that a model from elsewhere takes. Default: worked out, or 0..255."""
    resize: Resize | None = None
    """Crop each image's centre, or squeeze all of it in. Default: as recorded, or crop."""
    predicts: Predicts | None = None
    """What a model from elsewhere gives. Default: worked out from its last layers and its loss."""
    labels: Path | None = None
    """A file with the classes' names, in the model's order. Default: a labels.txt beside it."""
    white_level: float | None = None
    """The stored value that is white, in images of more than 8 bits. Default: the model's."""
    json: bool = False
    """Print JSON."""

    def __post_init__(self) -> None:
        check_image_size(self.image_size)
        check_white_level(self.white_level)
        if self.labels and not self.labels.expanduser().is_file():
            raise UserError(f'--labels "{self.labels}" is not a file. Check the path.')
        for name in ("batch_size", "replicas", "calibration_images", "epochs", "max_images"):
            if getattr(self, name, None) is not None:
                check_integer(flag(name), getattr(self, name), 1)

    def locate(self, run: str | None, exported: bool = False) -> tuple[str | None, Path]:
        """The network's name, unless the file says it, and the file or the name on the hub.

        With `exported`, the file may be one that `export` wrote.
        """
        if self.weights is None:
            if run is None or (self.model is not None and not _is_on_hub(run)):
                raise UserError("Give a run folder or a .keras file, or --model with --weights.")
            weights, run = Path(run).expanduser(), None
            if not _is_on_hub(weights):
                return None, _whole_model(weights, exported)
        else:
            weights = self.weights.expanduser()
        if self.weights and is_shipped(weights) and not (self.model and run):
            return None, Path(resolve_weights(weights, self.model or run))
        if run is None and (is_saved_model(as_weights(weights)) or is_exported_file(weights)):
            return None, _whole_model(weights, exported)
        name = self.model or run
        if name is None and _is_on_hub(weights):
            return None, weights
        if name is None or (run and (self.model or Path(run).exists())):
            raise UserError(f'Say which network "{weights}" fits with --model, and give no RUN.')
        name = parse_name(name).name
        check_weights_exist(weights)
        return name, weights

    def load(
        self, located: tuple[str | None, Path], python_call: str, detectors: bool = False
    ) -> Any:
        """The model that `locate` found, with the flags built in, so that they go where it goes.

        `python_call` does the command's job, for a model that only its owner's code can load.
        """
        require_tensorflow("This command")
        claim_gpus()
        from keras_sharedbasis.cli.model_loading import load_model

        return load_model(*located, self, python_call, detectors)

    def files_read(self, located: tuple[str | None, Path]) -> list[Path | None]:
        """The files that describe the model, which no output may replace."""
        run = RunFolder(located[1].parent)
        is_run = located[1] == run.model
        return [located[1], self.labels, *([run.config, run.metrics] if is_run else [])]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConversionOptions(ModelOptions):
    """The flags of the commands that turn a model into another, with the help of images."""

    run: Run = None
    """A run folder, or a .keras or .h5 file."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class InferenceOptions(ModelOptions):
    """The flags of the commands that run a model as it is."""

    head: str | None = None
    """For a model with several outputs: the name of the one that scores the classes."""


def _is_on_hub(weights: str | Path) -> bool:
    return isinstance(as_weights(weights), str)


def _whole_model(path: Path, may_be_exported: bool) -> Path:
    if not (is_exported_file(path) and path.exists()):
        return model_file(path)
    if not may_be_exported:
        raise UserError(f'"{path}" can only be run. Give the model that it was exported from.')
    return path
