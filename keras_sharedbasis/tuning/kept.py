"""What a search keeps of its trials: their models, and which validation images each got right."""

import shutil
from pathlib import Path

import numpy as np

from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.utils.files import atomic_path


class Kept:
    """Earlier releases kept nothing, and a worker on another disk keeps its own."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._path = folder, folder.path / "trials"

    def model(self, trial: str) -> Path:
        self._path.mkdir(parents=True, exist_ok=True)
        return self._path / f"{trial}.keras"

    def save_hits(self, trial: str, hits: np.ndarray) -> None:
        with atomic_path(self.model(trial).with_suffix(".npy")) as draft:
            np.save(draft, hits)

    def hits(self, trial: str) -> np.ndarray | None:
        try:
            return np.load(self._path / f"{trial}.npy", allow_pickle=False)
        except (FileNotFoundError, ValueError, EOFError):
            return None

    def make_winner(self, trial: str) -> None:
        """Make this trial's model the folder's own, as in a run."""
        with atomic_path(self._folder.model) as draft:
            shutil.copyfile(self.model(trial), draft)
