"""A training run's settings: the source of the flags, the recipes and `config.json`."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any, Literal, Self

from keras_sharedbasis.config.class_weights import BALANCED, parse_class_weights
from keras_sharedbasis.config.metadata import Pixels, Resize
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.protocols import CIFAR10, IMAGENET, Protocol
from keras_sharedbasis.config.shipped import shipped_start
from keras_sharedbasis.config.weight_sources import as_weights, is_saved_model, resolve_weights
from keras_sharedbasis.utils.errors import UserError, check_integer

DEFAULT_MODEL = "resnet50_shared"
MIN_IMAGE_SIZE = 8  # DenseNet halves its input three times, without padding
MAX_IMAGE_SIZE = 4096
SMALL_IMAGE_SIZE = 64  # up to this, images are treated as CIFAR's are
Augmentation = Literal["imagenet", "cifar", "light", "shift", "none"]
Schedule = Literal["paper", "short", "fast"]

# The options that change what is minimised, or which weights are kept. A stored run that lacks
# one was trained with the value here, so these values must never change.
OPTION_DEFAULTS: dict[str, Any] = {
    "resize": None,
    "label_smoothing": 0.0,
    "mixup": 0.0,
    "ema_momentum": 0.0,
    "class_weights": None,
    "teacher": None,
    "teacher_weight": 0.5,
    "teacher_temperature": 3.0,
}

_MAX_MIXUP = 100  # by then, every pair is blended about equally
_PAPER_BATCH = 256
_PAPER_SCALE = 40_000  # training images; the paper's smallest set has about this many
_ADAMW_LEARNING_RATE, _ADAMW_BATCH, _ADAMW_DECAY = 1.5e-3, 32, 0.01
_MUON_LEARNING_RATE, _MUON_BATCH, _MUON_DECAY = 0.02, 64, 1e-4
_MUON_SHORT_RUN = 900_000  # images in all its epochs; a longer run gets a lower learning rate
_DEMO = {"epochs": 10, "image_size": 32, "augmentation": "none", "schedule": "short"}


@dataclasses.dataclass(frozen=True)
class TrainSettings:
    """Train a model. The same command again resumes an unfinished run.

    Raises:
        UserError: If a value is out of range, or two settings conflict.

    Example:

    >>> settings = TrainSettings("cifar_resnet32_s16u1", "cifar10", epochs=20, schedule="fast")
    >>> settings.batch_size is None  # `train` fills in what depends on the data
    True
    """

    model: str | None = None
    """A name from `sharedbasis models`, or one with other ranks. Default: resnet50_shared."""
    data: str | None = None
    """A folder, a label table, an .npz file or a TFDS name. Default: a demo on digits."""
    detector: Literal["faster_rcnn", "mask_rcnn", "retinanet"] | None = None
    """Train this detector on a COCO-format folder. --model and --weights are its backbone."""
    output: Path | None = None
    """The run folder. Default: runs/MODEL-DATA, with the seed and the variant if they are set."""
    weights: str | Path | None = None
    """Start from a PyTorch, safetensors or Keras file, a run folder, hf://OWNER/NAME or cifar10."""
    epochs: int | None = None
    """The schedule is scaled to fit. Default: the paper's, or 10 from --weights."""
    batch_size: int | None = None
    """Over all devices. Default: the paper's 256, or less for small sets and short runs."""
    image_size: int | None = None
    """Default: 224; 32 for the CIFAR models; a short side of 800 for detectors."""
    seed: int = 0
    """Fixes the initial weights, the order, the augmentation and the validation split."""
    schedule: Schedule | None = None
    """paper: drops. short: warm-up and cosine, the default for demos and --weights. fast: Muon."""
    learning_rate: float | None = None
    """Default for sgd, per 256 images: 0.1 (paper), 0.2 or 0.4 (short), 0.04 (--weights)."""
    weight_decay: float | None = None
    """Default: the paper's; 0.01 with adamw; at most 0.0001 with muon."""
    ortho_weight: float = 10.0
    """The strength of the orthogonality penalty, for a new model. 0 turns it off."""
    augmentation: Augmentation | None = None
    """Default: the paper's; light for CIFAR models on the short and fast schedules."""
    validation_fraction: float = 0.1
    """Held out of the training images (5,000 at most) when there is no validation split."""
    max_images: int | None = None
    """Train on a seeded, stratified subset of this size."""
    data_dir: Path | None = None
    """Where TFDS keeps its data. Default: TFDS's own."""
    replicas: int | None = None
    """Devices on this host. Default: every GPU. Without a GPU, they are logical CPUs."""
    sync_bn: bool = False
    """Compute BN statistics over all devices together."""
    precision: Literal["float32", "mixed_bfloat16", "mixed_float16"] = "float32"
    """Mixed precision needs a GPU, or for bfloat16 a CPU that has it, to be faster."""
    accumulation_steps: int = 1
    """Work through each batch in this many parts, to save memory."""
    checkpoint_minutes: float = 10.0
    """Also save this often within an epoch."""
    _: dataclasses.KW_ONLY
    optimizer: Literal["sgd", "adamw", "muon"] | None = None
    """Default: sgd; muon if fast; adamw for --weights, unless a learning rate or decay is set."""
    xla: bool = False
    """Compile a classifier's training step with XLA. It is meant for GPUs."""
    pixels: Pixels | None = None
    """What the model in --weights takes, if it is from elsewhere and does not scale its input."""
    resize: Resize | None = None
    """Crop images to the model's shape, or squeeze them in. Default: as --weights, or crop."""
    white_level: float | None = None
    """The stored value that is white, in images of more than 8 bits. Default: from their depth."""
    layout: Literal["classes", "splits", "table"] | None = None
    """How to read an ambiguous folder: as class folders, as splits, or by its label table."""
    label_column: str | None = None
    """The column of a label table that holds the class, where several could."""
    box_view: Literal["upright", "stored"] | None = None
    """For images with an EXIF turn: boxes fit them as shown (the default), or as stored."""
    label_smoothing: float = 0.0
    """Spread this fraction of each label over all the classes, as in 0.1."""
    mixup: float = 0.0
    """Blend pairs of images, and their labels, by a draw from Beta(this, this), as in 0.2."""
    ema_momentum: float = 0.0
    """Validate and save a moving average of the weights, with this momentum, as in 0.99."""
    class_weights: str | None = None
    """Weight each class's loss: balanced, or a list such as cat=2,dog=0.5. Others get 1."""
    teacher: str | Path | None = None
    """Distil from a classifier of the same classes: a run, a Keras file or hf://OWNER/NAME."""
    teacher_weight: float = 0.5
    """The fraction of the loss that follows the teacher. The rest follows the labels."""
    teacher_temperature: float = 3.0
    """Divides the teacher's and the student's logits before they are compared."""

    def __post_init__(self) -> None:
        for name in ("output", "data_dir"):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).expanduser())
        for name in ("weights", "teacher"):
            if (source := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_weights(source))
        if self.data is not None:
            object.__setattr__(self, "data", str(self.data))
        if self.model is not None:
            parse_name(self.model)
        if self.weights is not None:
            resolve_weights(self.weights, shipped_start(self.model))
        if self.detector and self.augmentation:
            raise UserError("A detector's augmentation is always flips. Leave out --augmentation.")
        if self.xla and self.detector:
            raise UserError("XLA cannot compile the detectors. Leave out --xla.")
        if self.xla and self.sync_bn:
            raise UserError("XLA cannot compile BN across devices. Leave out --xla or --sync-bn.")
        if self.pixels and (self.detector or not self.starts_from_saved_model):
            raise UserError(
                "--pixels describes a Keras classifier given as --weights. Leave it out: our own "
                "networks take 0..255."
            )
        check_white_level(self.white_level)
        minimums = {"epochs": 1, "batch_size": 1, "replicas": 1, "accumulation_steps": 1}
        for name, minimum in {**minimums, "seed": 0, "max_images": 2}.items():
            if getattr(self, name) is not None:
                check_integer(flag(name), getattr(self, name), minimum)
        if self.seed >= 2**32:
            raise UserError(f"--seed must be below 2**32, not {self.seed}.")
        check_image_size(self.image_size)
        for name in ("learning_rate", "weight_decay", "ortho_weight", "checkpoint_minutes"):
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and value >= 0):
                raise UserError(f"{flag(name)} must be 0 or more, not {value}.")
        if not 0 < self.validation_fraction < 1:
            raise UserError(
                f"--validation-fraction must be between 0 and 1, not {self.validation_fraction}."
            )
        self._check_options()

    def _check_options(self) -> None:
        for name in ("label_smoothing", "ema_momentum"):
            if not 0 <= (value := getattr(self, name)) < 1:
                raise UserError(f"{flag(name)} must be at least 0 and below 1, not {value}.")
        if not 0 <= self.mixup <= _MAX_MIXUP:
            raise UserError(f"--mixup must be from 0 to {_MAX_MIXUP}, not {self.mixup}.")
        if not 0 <= self.teacher_weight <= 1:
            raise UserError(f"--teacher-weight must be from 0 to 1, not {self.teacher_weight}.")
        if not 0 < self.teacher_temperature < math.inf:
            raise UserError(
                f"--teacher-temperature must be more than 0, not {self.teacher_temperature}."
            )
        if self.class_weights not in (None, BALANCED):
            parse_class_weights(self.class_weights)
        changed = [name for name, value in OPTION_DEFAULTS.items() if getattr(self, name) != value]
        for name in changed:
            if self.detector and name != "ema_momentum":
                raise UserError(f"{flag(name)} is for classifiers. Leave it out with --detector.")
            if name.startswith("teacher_") and self.teacher is None:
                raise UserError(f"{flag(name)} needs a --teacher. Give one, or leave it out.")
        if self.detector and (self.schedule == "fast" or self.optimizer == "muon"):
            raise UserError("Muon and --schedule fast are for classifiers. Use --schedule short.")

    @property
    def starts_from_saved_model(self) -> bool:
        return self.weights is not None and is_saved_model(self.weights)

    def as_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(dataclasses.asdict(self), default=str))

    def with_defaults(self, **defaults: Any) -> Self:
        """These settings, with `defaults` where none was given."""
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return dataclasses.replace(self, **unset)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_image_size(size: int | None) -> None:
    if size is not None and not MIN_IMAGE_SIZE <= size <= MAX_IMAGE_SIZE:
        raise UserError(
            f"--image-size must be from {MIN_IMAGE_SIZE} to {MAX_IMAGE_SIZE}, not {size}."
        )


def check_white_level(level: float | None) -> None:
    if level is not None and not 0 < level < math.inf:
        raise UserError(f"--white-level must be more than 0, not {level}.")


def protocol_of(settings: TrainSettings) -> Protocol:
    """The paper's training for this model, or for models of its input size."""
    if settings.model is not None:
        return parse_name(settings.model).family.protocol
    return CIFAR10 if settings.image_size and settings.image_size <= SMALL_IMAGE_SIZE else IMAGENET


def resolve(
    settings: TrainSettings, training_images: int, replicas: int, is_trained: bool = False
) -> TrainSettings:
    """Fill in every default that depends on the model, the data or the devices.

    `is_trained` says that the model has learnt something, though it is not from `--weights`.
    """
    protocol, is_trained = protocol_of(settings), is_trained or settings.weights is not None
    if settings.data is None:
        settings = settings.with_defaults(**_DEMO)
    if settings.schedule == "fast":
        settings = settings.with_defaults(optimizer="muon")
    if is_trained:
        settings = settings.with_defaults(epochs=10, schedule="short")
        # A learning rate or decay that suits one optimizer ruins the other, and SGD is the paper's.
        if settings.learning_rate is None and settings.weight_decay is None:
            settings = settings.with_defaults(optimizer="adamw")
    if settings.optimizer == "adamw":
        settings = settings.with_defaults(weight_decay=_ADAMW_DECAY)
    if settings.optimizer == "muon":
        settings = settings.with_defaults(weight_decay=min(_MUON_DECAY, protocol.weight_decay))
    if settings.schedule in ("short", "fast") and protocol.augmentation == "cifar":
        settings = settings.with_defaults(augmentation="light")
    settings = settings.with_defaults(
        epochs=protocol.epochs,
        image_size=protocol.image_size,
        augmentation=protocol.augmentation,
        weight_decay=protocol.weight_decay,
        schedule="paper",
        optimizer="sgd",
    )
    if training_images >= _PAPER_SCALE and settings.schedule == "paper":
        batch = _PAPER_BATCH
    else:
        batch = min(training_images, 32 if (settings.image_size or 0) > SMALL_IMAGE_SIZE else 64)
    settings = with_batch_size(settings, batch, replicas)
    if settings.mixup and settings.batch_size == replicas * settings.accumulation_steps:
        raise UserError("--mixup needs two images at a time on each device. Raise --batch-size.")
    if settings.optimizer == "muon":
        learning_rate = _muon_learning_rate(settings, training_images, is_trained)
        return settings.with_defaults(learning_rate=learning_rate)
    if settings.optimizer == "adamw":
        return settings.with_defaults(learning_rate=adamw_learning_rate(settings))
    return settings.with_defaults(learning_rate=_sgd_learning_rate(settings, protocol, is_trained))


def _sgd_learning_rate(settings: TrainSettings, protocol: Protocol, is_trained: bool) -> float:
    if is_trained:
        at_paper_batch = 0.04
    elif settings.schedule == "paper":
        at_paper_batch = 0.1
    elif protocol is CIFAR10:
        at_paper_batch = 0.4
    else:
        at_paper_batch = 0.2  # the wider networks diverge sooner
    return at_paper_batch * (settings.batch_size or 0) / _PAPER_BATCH


def _muon_learning_rate(settings: TrainSettings, training_images: int, is_trained: bool) -> float:
    """Noisy steps add up as the square root of their number, so it falls with that root.

    Trained weights get a tenth, as in SGD.
    """
    length = max((settings.epochs or 0) * training_images / _MUON_SHORT_RUN, 1)
    batch = (settings.batch_size or 0) / _MUON_BATCH
    from_scratch = _MUON_LEARNING_RATE * math.sqrt(batch / length)
    return from_scratch / 10 if is_trained else from_scratch


def adamw_learning_rate(settings: TrainSettings) -> float:
    """It follows the batch's square root, since AdamW's steps do not grow with the gradient."""
    return _ADAMW_LEARNING_RATE * math.sqrt((settings.batch_size or 0) / _ADAMW_BATCH)


def with_batch_size(settings: TrainSettings, default: int, replicas: int) -> TrainSettings:
    """Settings whose batch divides evenly among the devices and the accumulation steps."""
    parts = replicas * settings.accumulation_steps
    batch = settings.batch_size or max(default // parts, 1) * parts
    if batch % parts:
        raise UserError(
            f"--batch-size {batch} does not divide among {replicas} replica(s) and "
            f"{settings.accumulation_steps} accumulation step(s). Use a multiple of {parts}."
        )
    return dataclasses.replace(settings, batch_size=batch)
