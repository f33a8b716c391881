"""Do a search's quick scores put candidates in the order that a proper training does?

A ResNet20 is trained on a part of `data`, at a small size. Eight of its candidates each get a
search's trial, and then as long a training as the parent had, at the same learning rate.
"""

import tempfile
from pathlib import Path
from typing import Literal

import numpy as np
import tyro
from scipy.stats import spearmanr

from keras_sharedbasis.utils.onednn import request_onednn

request_onednn()

import keras_sharedbasis as sb  # noqa: E402
from keras_sharedbasis.config.run_folder import RunFolder  # noqa: E402
from keras_sharedbasis.data.sources import training_splits  # noqa: E402
from keras_sharedbasis.training.devices import Devices  # noqa: E402
from keras_sharedbasis.tuning.kept import Kept  # noqa: E402
from keras_sharedbasis.tuning.trial_task import TrialTask, train_trial  # noqa: E402
from keras_sharedbasis.tuning.trials import FromParent  # noqa: E402
from keras_sharedbasis.weights.saved import load_saved_model  # noqa: E402

# The shared and the unique rank of each group, at widths 16, 32 and 64.
CANDIDATES = [
    (2, 0, 4, 0, 8, 0),
    (8, 0, 16, 0, 32, 0),
    (24, 0, 48, 0, 96, 0),
    (1, 2, 2, 4, 4, 8),
    (4, 4, 8, 8, 16, 16),
    (4, 8, 8, 16, 16, 32),
    (1, 1, 2, 2, 32, 32),  # starved early
    (8, 8, 16, 16, 4, 0),  # starved late
]


def main(
    data: str,
    images: int = 10_000,
    epochs: int = 6,
    precision: Literal["float32", "mixed_bfloat16"] = "float32",
) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch))
        settings = sb.SearchSettings(
            "cifar_resnet20",
            data,
            image_size=16,
            max_images=images,
            precision=precision,
            parent_epochs=epochs,
        )
        splits, devices, kept = training_splits(settings), Devices(), Kept(folder)
        splits.pop("test", None)
        trials = FromParent(settings, splits, devices, None)
        trials.prepare(folder)
        rate = RunFolder(folder.path / "parent").read_config()["learning_rate"]
        proper = settings.for_trial(schedule="fast", epochs=epochs, learning_rate=rate)
        rows = []
        for ranks in CANDIDATES:
            values = dict(zip(trials.space.choices, ranks, strict=True))
            quick = trials.train(values, kept, "0")
            task = TrialTask(proper, devices.replicas, splits, load_saved_model(kept.model("0")))
            scores = (100 * np.nanmean(hits) for hits in (quick, train_trial(task, devices, None)))
            rows.append((trials.space.counts(values).parameters, *scores))
            print("| {} | {:,} | {:.1f} | {:.1f} |".format(trials.space.name(values), *rows[-1]))
    parameters, quick, trained = np.transpose(rows)
    for name, order in {"quick score": quick, "parameters": parameters}.items():
        print(f"Spearman of {name} with the proper training: {spearmanr(order, trained)[0]:.2f}")


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
