"""The flags of the commands that have no settings class of their own."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

from tyro.conf import Positional, arg

from keras_sharedbasis.errors import UserError, check_integer
from keras_sharedbasis.models.registry import parse_name
from keras_sharedbasis.settings import check_image_size, flag, is_saved_model
from keras_sharedbasis.training.run_folder import model_file

Run = Positional[Annotated[str | None, arg(metavar="RUN")]]


@dataclasses.dataclass(frozen=True)
class Models:
    """List networks with their parameters and MACs, and the paper's error."""

    names: Positional[Annotated[tuple[str, ...], arg(metavar="NAME...")]] = ()
    """Default: every preset."""
    json: bool = False
    """Print JSON."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelOptions:
    model: str | None = None
    """In place of RUN: the name of the network that --weights fits."""
    weights: Path | None = None
    """In place of RUN: a PyTorch or safetensors checkpoint."""
    image_size: int | None = None
    """Default: the size that the model was built for."""
    json: bool = False
    """Print JSON."""

    def __post_init__(self) -> None:
        check_image_size(self.image_size)
        for name in ("batch_size", "replicas", "calibration_images", "epochs", "max_images"):
            if getattr(self, name, None) is not None:
                check_integer(flag(name), getattr(self, name), 1)

    def locate(self, run: str | None) -> tuple[str | None, Path]:
        """The network's name, unless the file holds a whole model, and the file."""
        if self.weights is None:
            if run is None or self.model is not None:
                raise UserError("Give a run folder or a .keras file, or --model with --weights.")
            return None, model_file(Path(run).expanduser())
        weights = self.weights.expanduser()
        if is_saved_model(weights) and run is None:
            return None, model_file(weights)
        name = self.model or run
        if name is None or (run and (self.model or Path(run).exists())):
            raise UserError(f'Say which network "{weights}" fits with --model, and give no RUN.')
        return parse_name(name).name, weights


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluate(ModelOptions):
    """Measure a model's accuracy."""

    run: Run = None
    """A run folder or a .keras file."""
    data: str
    """A folder of class folders, an .npz file or a TFDS name."""
    split: Literal["train", "val", "test"] | None = None
    """Default: test if there is one, else val, else every image."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    batch_size: int = 64
    """It does not change the result."""
    replicas: int | None = None
    """Devices to use. Default: every GPU."""
    confusion_matrix: Path | None = None
    """Write the confusion matrix to this .png or .csv file."""
    results: Path | None = None
    """For a detector: write its detections to this .json file, in COCO's results format."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Predict(ModelOptions):
    """Name the class of each image, or find the objects in it."""

    paths: Positional[Annotated[tuple[str, ...], arg(metavar="[RUN] IMAGE...")]]
    """RUN (unless --weights is given), then images or folders of them."""
    output: Path | None = None
    """For a detector: draw the boxes and masks on copies of the images, in this folder."""
    min_score: float = 0.3
    """For a detector: leave out the detections that score less."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Export(ModelOptions):
    """Write a model for LiteRT, ONNX Runtime or TensorFlow Serving, and check it there."""

    run: Run = None
    """A run folder or a .keras file."""
    output: Path
    """A .tflite or .onnx file, or a folder for a SavedModel."""
    optimize: Literal["size", "latency"] = "size"
    """Store each basis once, or run fastest."""
    int8: bool = False
    """Quantise weights and activations. Needs --data."""
    data: str | None = None
    """Images to calibrate on: a folder, an .npz file or a TFDS name. Labels are not needed."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    calibration_images: int = 200
    """How many of them to use."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Share(ModelOptions):
    """Turn a trained network into a shared-basis one, without training it again."""

    run: Run = None
    """A run folder or a .keras file."""
    data: str
    """Images to calibrate on: a folder, an .npz file or a TFDS name. Labels are not needed."""
    max_parameters: int
    """The most parameters that the result may have."""
    output: Path
    """The .keras file to write."""
    data_dir: Path | None = None
    """Where TFDS keeps its data."""
    calibration_images: int = 500
    """How many images to use. A tenth is held out, to measure the agreement."""
    distill_epochs: int = 0
    """Passes over the images that train the result towards the original."""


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
