"""The trained models that come with the package, which `weights="cifar10"` names."""

import os
from pathlib import Path

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.utils.errors import UserError

SHIPPED_WEIGHTS = "cifar10"
_FOLDER = Path(__file__).parents[1] / "trained" / SHIPPED_WEIGHTS


def shipped_models() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.keras"))


def is_shipped(weights: str | os.PathLike[str]) -> bool:
    """A file or a run of that name wins. A folder of images, which often has it, does not."""
    if os.fspath(weights) != SHIPPED_WEIGHTS:
        return False
    path = Path(weights)
    is_run = any((path / file).exists() for file in ("model.keras", "config.json"))
    return not (path.is_file() or is_run)


def shipped_start(model: str | None) -> str | None:
    """Whose weights `model` starts from: its baseline's, if only those come with the package."""
    known = shipped_models()
    if model is None or model in known or parse_name(model).baseline not in known:
        return model
    return parse_name(model).baseline


def shipped_file(model: str | None) -> Path:
    if model not in (known := shipped_models()):
        problem = f"There are none for {model}" if model else "They need a --model"
        raise UserError(
            f'The weights "{SHIPPED_WEIGHTS}" come with {", ".join(known)}. {problem}: '
            "name one of those."
        )
    return _FOLDER / f"{model}.keras"
