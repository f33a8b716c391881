"""Public weights by name, from the Hugging Face Hub."""

import logging
from pathlib import Path
from typing import Any

from keras_sharedbasis.config.families import IMAGENET_STATISTICS, all_families
from keras_sharedbasis.config.metadata import Preprocessing, Resize
from keras_sharedbasis.config.protocols import IMAGENET_CROP
from keras_sharedbasis.config.settings import MAX_IMAGE_SIZE, MIN_IMAGE_SIZE
from keras_sharedbasis.config.weight_sources import HUB_PREFIX
from keras_sharedbasis.graph.signature import Signature
from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.files import read_json

_USUAL_INPUT_SIZE = (3, 224, 224)
_BUILDABLE = [name for name, family in all_families().items() if family.is_in_timm]


def read_config(
    name: str, expected: str | None = None, image_size: int | None = None
) -> tuple[str, Signature]:
    """Read a model's `config.json`, and refuse what we cannot build before any long download.

    Args:
        name: The model, as `hf://OWNER/NAME`.
        expected: The network that it must be.
        image_size: The side of the images that it will be given. By default, its own.

    Returns:
        Our name for its network, and what the file says of its input and its classes.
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
    try:
        return model, _signature(name, config, image_size)
    except UserError:
        raise
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise UserError(f'"{name}" has a damaged config.json ({first_line(error)}).') from None


def _signature(name: str, config: dict[str, Any], image_size: int | None) -> Signature:
    given = config.get("pretrained_cfg", config)
    channels, height, width = map(int, given.get("input_size") or _USUAL_INPUT_SIZE)
    crop = float(given.get("crop_pct", IMAGENET_CROP))
    test_size = given.get("test_input_size")
    if test_size and image_size == test_size[-1]:  # timm tests on larger images, cropped less
        crop = float(given.get("test_crop_pct") or crop)
    scaling = [*map(float, given.get("mean", ())), *map(float, given.get("std", ()))]
    method, mode = given.get("interpolation", "bilinear"), given.get("crop_mode") or "center"

    is_scaled_alike = scaling in ([], [*IMAGENET_STATISTICS[0], *IMAGENET_STATISTICS[1]])
    is_resized_alike = mode == "center" or (mode == "squash" and crop == 1)
    is_usual = 0 < crop <= 1 and method in ("bilinear", "bicubic") and channels == 3
    is_in_range = all(MIN_IMAGE_SIZE <= side <= MAX_IMAGE_SIZE for side in (height, width))
    if not (is_scaled_alike and is_resized_alike and is_usual and is_in_range):
        raise UserError(
            f'"{name}" prepares its images in a way that we do not: mean and deviation {scaling}, '
            f"{mode} crop of {crop}, {method} resizing to {channels}×{height}×{width}. Choose a "
            "model with ImageNet's usual ones."
        )
    resize: Resize = "crop" if mode == "center" else "squeeze"
    return Signature(
        name,
        (image_size or height, image_size or width, 3),
        "float32",
        outputs=(),  # the weights show how many classes there are
        preprocessing=Preprocessing(crop, method, resize=resize),
        class_names=tuple(map(str, config.get("label_names") or ())) or None,
    )


def download_weights(name: str) -> Path:
    return _download(name, "model.safetensors")


def _download(name: str, file: str) -> Path:
    """The file in the hub's cache, which is also where it is found when offline."""
    from huggingface_hub import constants, errors, hf_hub_download, try_to_load_from_cache

    repository = name.removeprefix(HUB_PREFIX)
    logger = logging.getLogger("huggingface_hub")
    level = logger.level
    logger.setLevel(logging.ERROR)  # it warns of each retry
    try:
        with writing_to(Path(constants.HF_HUB_CACHE)):
            return Path(hf_hub_download(repository, file))
    except UserError:
        raise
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
    except PermissionError:  # the cache's, which the command line names
        raise
    except Exception as error:  # its HTTP client and its Xet client have errors of their own
        if isinstance(cached := try_to_load_from_cache(repository, file), str):
            return Path(cached)
        raise UserError(
            f'The download of "{name}" failed ({type(error).__name__}: {first_line(error)}). Check '
            f"the network and any proxy and try again, or download its {file} and give that file."
        ) from None
    finally:
        logger.setLevel(level)
