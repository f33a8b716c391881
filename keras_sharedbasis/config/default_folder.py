"""Where a run or a search goes when it is given no `--output`."""

import hashlib
import re
from pathlib import Path

from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.settings import OPTION_DEFAULTS, TrainSettings

_VARIANT_DEFAULTS = {"ortho_weight": 10.0, **OPTION_DEFAULTS, "seed": 0}
_MAX_SUFFIX = 80


def default_output(settings: TrainSettings, prefix: str = "") -> Path:
    """`runs/MODEL-DATA`, and then whatever makes the run a variant, as in `-fast-seed1`."""
    model = settings.model or Path(settings.weights or "").stem
    prefix = f"{settings.detector}-" if settings.detector else prefix
    data = Path(settings.data).resolve().stem if settings.data else "demo"
    plain = Path("runs", _as_name(f"{prefix}{model}-{data}"))
    suffix = _suffix(settings.as_json())
    own = plain.with_name(plain.name + suffix)
    if own != plain and not own.exists():
        # Earlier releases gave every variant the plain name.
        stored = RunFolder(plain).stored_config()
        if stored is not None and _suffix(stored) == suffix:
            return plain
    return own


def _suffix(config: dict[str, object]) -> str:
    suffix = "-fast" if config.get("schedule") == "fast" else ""
    for name, default in _VARIANT_DEFAULTS.items():
        value = config.get(name, default)
        if value == default:
            continue
        if isinstance(value, str):
            suffix += f"-{name}_{value}"
        else:
            suffix += f"-{name}{value}".removesuffix(".0")
    if suffix == _as_name(suffix) and len(suffix) <= _MAX_SUFFIX:
        return suffix
    digest = hashlib.sha256(ascii(suffix).encode()).hexdigest()[:8]
    return f"{_as_name(suffix)[:_MAX_SUFFIX]}-{digest}"


def _as_name(text: str) -> str:
    return re.sub(r"[^\w.-]", "_", text)
