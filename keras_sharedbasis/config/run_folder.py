"""The folder that holds a run, and the rules for reopening it. Imports no TensorFlow."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from keras_sharedbasis.config.settings import OPTION_DEFAULTS, flag
from keras_sharedbasis.config.weight_sources import is_saved_model
from keras_sharedbasis.utils.disk import writing_to
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import read_json, write_json
from keras_sharedbasis.utils.scratch import PARTIAL_PREFIX, clear_abandoned

FORMAT_VERSION = 2
# What format 1 did, in the settings that it did not have.
_FORMAT_1_SETTINGS = {"optimizer": "sgd", "pixels": None}
# A run may be moved, or resumed on other hardware, and still be the same run.
_FREE_TO_CHANGE = ("output", "data_dir", "replicas", "checkpoint_minutes", "xla")
_FINGERPRINTS = ("data_fingerprint", "data_content", "teacher_fingerprint", "parent_fingerprint")


class RunFolder:
    """A folder that belongs to one run or search, which its `config.json` describes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.json"
        self.checkpoint = path / "checkpoint.npz"
        self.model = path / "model.keras"
        self.metrics = path / "metrics.json"  # written last: it marks the run as finished
        self.tensorboard = path / "tensorboard"
        self.curves = path / "curves.png"

    def check_usable(self) -> None:
        """Refuse a place that holds anything but a run."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f'--output "{self.path}" is a file. Name a folder.')
        if self.config.exists():
            self.read_config()
        elif self.path.is_dir() and any(map(_is_visible, self.path.iterdir())):
            raise UserError(
                f'"{self.path}" is not empty and is not a run. Choose another --output.'
            )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system lets go of the lock if the process dies."""
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            with writing_to(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
                lock = filelock.FileLock(self.path / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise UserError(
                f'Another process is using "{self.path}". Wait for it, or choose another --output.'
            ) from None
        with lock, writing_to(self.path):
            self._clear_partial_files()
            try:
                yield
            finally:
                if created and not self.config.exists():  # the run never started
                    with contextlib.suppress(OSError):
                        (self.path / ".lock").unlink()
                        for folder in created:
                            folder.rmdir()

    def _clear_partial_files(self) -> None:
        own = (self.config, self.checkpoint, self.model, self.metrics, self.curves)
        # A search also writes in two folders of its own.
        patterns = (f"{name}/**/{PARTIAL_PREFIX}*" for name in ("tuner", "trials"))
        deeper = [partial for pattern in patterns for partial in self.path.glob(pattern)]
        for folder in {self.path, *(partial.parent for partial in deeper)}:
            clear_abandoned(folder, [path.name for path in own])

    def read_config(self) -> dict[str, Any]:
        config = read_json(self.config)
        version = config.get("format_version") if isinstance(config, dict) else None
        if not isinstance(version, int):
            raise UserError(f'"{self.config}" does not describe a run. Choose another folder.')
        if version > FORMAT_VERSION:
            raise UserError(
                f'"{self.path}" has format {version}, and this release reads up to '
                f"{FORMAT_VERSION}. Upgrade keras-sharedbasis."
            )
        return _FORMAT_1_SETTINGS | config if version == 1 else config

    def stored_config(self) -> dict[str, Any] | None:
        """The `config.json` of the run that was started here, if one was."""
        return self.read_config() if self.config.exists() else None

    def experiment(self) -> dict[str, Any]:
        """The settings that this run has in common with those of other seeds."""
        config = OPTION_DEFAULTS | self.read_config()
        # The seed picks the validation split, and so changes the data's fingerprints.
        own = ("seed", "format_version", "data_fingerprint", "data_content", *_FREE_TO_CHANGE)
        return {name: value for name, value in config.items() if name not in own}

    def check_same(self, config: dict[str, Any]) -> None:
        """Refuse to go on with a run that was started with other settings or data."""
        if not self.config.exists():
            return
        stored = OPTION_DEFAULTS | {"parent_epochs": None} | self.read_config()
        if ("tuner" in stored) != ("tuner" in config):
            raise UserError(f'"{self.path}" belongs to another command. Choose another --output.')
        changes = [
            f"{flag(name)} was {stored[name]}, not {value}"
            for name, value in config.items()
            # The data is known by its fingerprint, wherever it is now.
            if name in stored and stored[name] != value
            if name not in (*_FREE_TO_CHANGE, "data", "classes", *_FINGERPRINTS)
        ]
        if stored.get("teacher_fingerprint") != config.get("teacher_fingerprint") and not changes:
            changes.append(f"the teacher {stored['teacher']} has changed")
        if stored.get("parent_fingerprint") != config.get("parent_fingerprint") and not changes:
            changes.append("the model that its candidates start from has changed")
        if stored.get("data_fingerprint") != config["data_fingerprint"] and not changes:
            changes.append(f"the data is no longer what it was in {stored.get('data')}")
        content = config.get("data_content")
        # Earlier releases stored only the fingerprint of the labels.
        if stored.get("data_content", content) != content and not changes:
            raise UserError(
                f'The images in "{config.get("data")}" are not those that "{self.path}" was '
                "started on. Put them back, or choose another --output. To resume on them anyway, "
                f'delete "data_content" from "{self.config}".'
            )
        if changes:
            raise UserError(
                f'"{self.path}" holds a different run: {"; ".join(changes)}. '
                "Repeat its command to resume it, or choose another --output."
            )

    def reopen(self, **changes: Any) -> None:
        """Make a run unfinished, to go on with these changes to its settings."""
        self.metrics.unlink(missing_ok=True)
        write_json(self.config, read_json(self.config) | changes)

    def start(self, config: dict[str, Any]) -> None:
        if not self.config.exists():
            write_json(self.config, {"format_version": FORMAT_VERSION, **config})


def _is_visible(path: Path) -> bool:
    return not path.name.startswith(".")


def model_file(source: Path) -> Path:
    """The model file that a run folder or a path stands for."""
    if source.is_dir():
        folder = RunFolder(source)
        if folder.config.exists():
            folder.read_config()
        if not folder.model.is_file():
            raise UserError(f'"{source}" has no model.keras. Give a run that has done an epoch.')
        return folder.model
    if not source.exists():
        raise UserError(f'"{source}" does not exist. Give a run folder or a .keras file.')
    if not is_saved_model(source):
        raise UserError(
            f'"{source}" is not a run folder, a .keras file or an .h5 file. '
            "For a PyTorch checkpoint, use --model NAME --weights FILE."
        )
    return source
