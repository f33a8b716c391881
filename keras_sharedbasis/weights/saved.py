"""Opening a saved Keras model, and saving one."""

import json
import re
import zipfile
from pathlib import Path

import h5py
import keras

from keras_sharedbasis.config.run_folder import model_file
from keras_sharedbasis.utils.errors import UserError, first_line
from keras_sharedbasis.utils.files import atomic_path
from keras_sharedbasis.weights.h5_file import HoldsCode, load_archive, load_h5_model
from keras_sharedbasis.weights.older_keras import readable_file

# How Keras says that it lacks a class or a function, for a .keras file and for an .h5 file.
_UNKNOWN = re.compile(
    r"Could not locate \w+ '([^']+)'|"
    r"Unknown [\w ]+: '([^']+)'|activation function identifier: (\w+)"
)
_LAMBDA_REFUSED = re.compile(r"deserialization of a `?[Ll]ambda")


def load_saved_model(source: Path, python_call: str = "model.fit(...)") -> keras.Model:
    """Load a run folder, a `.keras` file or an `.h5` file. No code from it is run.

    Args:
        source: What to load.
        python_call: What to suggest for a model that only its owner's code can load.
    """
    path = model_file(source)
    is_archive = path.suffix.lower() == ".keras" and zipfile.is_zipfile(path)
    if not (is_archive or h5py.is_hdf5(path)):  # up to TensorFlow 2.12, a .keras file was HDF5
        raise UserError(f'"{path}" is damaged or is not a Keras model. Save or copy it again.')

    def needs_python(holds: str, argument: str) -> UserError:
        return UserError(
            f'"{path}" holds {holds}. In Python, run: '
            f"model = keras.saving.load_model({str(path)!r}, {argument}); {python_call}"
        )

    lambda_layer = "a Lambda layer, whose code is never run from a file", "safe_mode=False"
    try:
        with readable_file(path) as file:
            return load_archive(file) if is_archive else load_h5_model(file)
    except UserError:
        raise
    except Exception as error:  # Keras wraps whatever a layer's own code raises
        if isinstance(error, HoldsCode) or _LAMBDA_REFUSED.search(str(error)):
            raise needs_python(*lambda_layer) from None
        if unknown := _UNKNOWN.search(str(error)):
            name = re.sub(r"\W", "_", unknown[unknown.lastindex or 0].rpartition(">")[2])
            holds = f'"{name}", which is not part of Keras 3'
            if "Keras 2" in unknown[0]:
                holds = f'"{name}", which Keras 3 lacks or may compute otherwise than Keras 2'
            raise needs_python(holds, f"custom_objects={{{name!r}: {name}}}") from None
        raise UserError(
            f'Cannot load "{path}" ({first_line(error)}). Save it again from Python, as .keras.'
        ) from None


def saved_loss(path: Path) -> str | None:
    """The name of the one loss that a loadable file's model was compiled with, if it has one."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                loss = json.loads(archive.read("config.json"))["compile_config"]["loss"]
        else:
            with h5py.File(path, "r") as file:
                loss = json.loads(file.attrs["training_config"])["loss"]
        if isinstance(loss, dict):
            loss = loss["config"] if loss["class_name"] == "function" else loss["class_name"]
    except (KeyError, TypeError, ValueError):
        return None
    return loss if isinstance(loss, str) else None


def save_model(model: keras.Model, path: Path) -> None:
    with atomic_path(path) as draft:
        model.save(draft)
