"""Deeply shared filter bases for parameter-efficient CNNs (Kang & Kim, 2021), in Keras 3."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Importing the package registers its layers with Keras, which loads TensorFlow. The command
# puts that off until it has work to do, so that `--help` and typos are answered at once.
_IS_COMMAND = Path(sys.argv[0] if sys.argv else "").name in ("sharedbasis", "sharedbasis.exe")

if TYPE_CHECKING or not _IS_COMMAND:
    from keras_sharedbasis._api import *  # noqa: F403
    from keras_sharedbasis._api import __all__ as __all__
else:

    def __getattr__(name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module("keras_sharedbasis._api"), name)
