"""Public weights by name, from the Hugging Face Hub."""

import logging
from pathlib import Path

from keras_sharedbasis.config.families import IMAGENET_STATISTICS, all_families
from keras_sharedbasis.config.metadata import Metadata, Preprocessing
from keras_sharedbasis.config.weight_sources import HUB_PREFIX
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.files import read_json

_BUILDABLE = [name for name, family in all_families().items() if family.is_in_timm]


def read_config(name: str, expected: str | None = None) -> tuple[str, Metadata]:
    """Our name for a model's network, and what its `config.json` says of its images and classes.

    It refuses a network that we cannot build, or not the expected one, before any long download.
    """
    config = read_json(_download(name, "config.json"))
    config = config if isinstance(config, dict) else {}
    if (model := config.get("architecture")) not in _BUILDABLE:
        kind = f'timm\'s "{model}"' if model else "not in timm's format"
        raise UserError(
            f'Cannot build "{name}": it is {kind}. Choose one of timm\'s {", ".join(_BUILDABLE)}.'
        )
    if expected not in (None, model):
        raise UserError(f'"{name}" fits {model}, not {expected}. Name that model, or none.')
    given = config.get("pretrained_cfg", config)
    try:
        scaling = [*map(float, given.get("mean", ())), *map(float, given.get("std", ()))]
        crop, method = float(given.get("crop_pct", 0.875)), given.get("interpolation", "bilinear")
        names = tuple(map(str, config.get("label_names") or ()))
    except (AttributeError, TypeError, ValueError) as error:
        raise UserError(f'"{name}" has a damaged config.json ({first_line(error)}).') from None
    is_scaled_alike = scaling in ([], [*IMAGENET_STATISTICS[0], *IMAGENET_STATISTICS[1]])
    if not (is_scaled_alike and 0 < crop <= 1 and method in ("bilinear", "bicubic")):
        raise UserError(
            f'"{name}" prepares its images in a way that we do not: mean and deviation {scaling}, '
            f"crop {crop}, {method} resizing. Choose a model with ImageNet's usual ones."
        )
    return model, Metadata(names or None, preprocessing=Preprocessing(crop, method, resize="crop"))


def download_weights(name: str) -> Path:
    return _download(name, "model.safetensors")


def _download(name: str, file: str) -> Path:
    """The file in the hub's cache, which is also where it is found when offline."""
    from huggingface_hub import errors, hf_hub_download

    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it warns of each retry
    try:
        return Path(hf_hub_download(name.removeprefix(HUB_PREFIX), file))
    except errors.LocalEntryNotFoundError:
        raise UserError(
            f'Cannot get "{name}": the hub is out of reach or refuses it, and it is not cached. '
            f"Check the network and the name, or download its {file} and give that file."
        ) from None
    except (errors.HfHubHTTPError, errors.EntryNotFoundError, errors.HFValidationError) as error:
        raise UserError(
            f'Cannot get {file} of "{name}" ({first_line(error)}). Check the name, and log in '
            "with `hf auth login` if the model is private."
        ) from None
    finally:
        logger.setLevel(level)
