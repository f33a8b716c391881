"""The flags that say which trained model a command works on."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import Positional, arg

from keras_sharedbasis.config.formats import is_exported_file
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import model_file
from keras_sharedbasis.config.settings import Pixels, check_image_size, check_white_level, flag
from keras_sharedbasis.config.shipped import is_shipped
from keras_sharedbasis.config.weight_sources import as_weights, is_saved_model, resolve_weights
from keras_sharedbasis.utils.console import notify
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
    white_level: float | None = None
    """The stored value that is white, in images of more than 8 bits. Default: the model's."""
    json: bool = False
    """Print JSON."""

    def __post_init__(self) -> None:
        check_image_size(self.image_size)
        check_white_level(self.white_level)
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
        return parse_name(name).name, weights

    def load(
        self, located: tuple[str | None, Path], python_call: str, detectors: bool = False
    ) -> Any:
        """The model that `locate` found, as `load_model` gives it."""
        name, file = located
        flags = self.image_size, self.pixels, self.white_level
        return load_model(name, file, *flags, detectors=detectors, python_call=python_call)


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


def load_model(
    name: str | None,
    file: Path,
    image_size: int | None,
    pixels: Pixels | None = None,
    white_level: float | None = None,
    *,
    detectors: bool = False,
    python_call: str = "sb.share(model, images, 0.5)",
) -> Any:
    """The model, with the flags built in, so that what is made of it needs them no more.

    `python_call` does the command's job, for a model that only its owner's code can load.
    """
    require_tensorflow("This command")
    claim_gpus()
    from keras_sharedbasis.graph.signature import signature_of
    from keras_sharedbasis.graph.signature_edits import with_image_size, with_metadata
    from keras_sharedbasis.graph.steps import is_graph
    from keras_sharedbasis.models.detectors.detector import Detector
    from keras_sharedbasis.weights.saved import load_saved_model
    from keras_sharedbasis.weights.torch_model import load_checkpoint_model

    if name is None and is_exported_file(file) and not _is_on_hub(file):
        from keras_sharedbasis.deploy.exported_model import ExportedModel

        return ExportedModel(file, image_size, pixels, white_level)
    if name is not None or _is_on_hub(file):
        model = load_checkpoint_model(name, as_weights(file), image_size)
    else:
        model = load_saved_model(file, python_call)

    if isinstance(model, Detector):
        if not detectors:
            raise UserError(f'"{file}" holds a detector. This command takes a classifier.')
        if pixels not in (None, "0..255"):
            raise UserError(f'"{file}" holds a detector, which takes 0..255. Leave out --pixels.')
        model.image_size = image_size or model.image_size
        return with_metadata(model, white_level=white_level) if white_level else model
    if not is_graph(model):
        raise UserError(f'"{file}" holds a subclassed model. In Python, run: {python_call}')
    own = signature_of(model)
    if pixels and signature_of(model, pixels).pixels != own.pixels and own.pixels_known:
        notify(f'warning: "{file}" is made for {own.pixels} pixels, but --pixels says {pixels}.')
    stated = {k: v for k, v in {"pixels": pixels, "white_level": white_level}.items() if v}
    model = with_image_size(model, image_size) if image_size else model
    return with_metadata(model, **stated) if stated else model
