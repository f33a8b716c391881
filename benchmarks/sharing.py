"""Convert a trained classifier to several budgets, and score each result on labelled photos.

`calibration` is a folder of photos to fit on. `scoring` is a text
file whose lines are "path, class number". Each row is NAME,MAX_PARAMETERS,MAX_MACS with a budget
left empty where there is none, and ",alone" at its end to factorise each layer with no bases.
The models are written to `output`, where `benchmarks/sharing_speed.py` finds them.
"""

import resource
import time
from pathlib import Path

import numpy as np
import tyro
from PIL import Image

from keras_sharedbasis.utils.onednn import request_onednn

request_onednn()

import keras  # noqa: E402
import tensorflow as tf  # noqa: E402

import keras_sharedbasis as sb  # noqa: E402
from keras_sharedbasis.data.calibration import calibration_from_data  # noqa: E402
from keras_sharedbasis.inference.comparison import wilson_interval  # noqa: E402
from keras_sharedbasis.sharing.conversion import Conversion  # noqa: E402

ROWS = ("half,0.5,", "fast,,0.6", "both,0.5,0.6", "half_alone,0.5,,alone")
BATCH_SIZE = 10


def read_listed(listing: Path, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Photos that are already squashed to a square, and so are resized with no crop."""
    lines = [line.split(",") for line in listing.read_text().splitlines() if line.strip()]
    photos = (Image.open(listing.parent / file).convert("RGB") for file, _ in lines)
    images = [np.asarray(photo.resize(size, Image.Resampling.BICUBIC)) for photo in photos]
    return np.stack(images), np.array([int(label) for _, label in lines])


def answers(model: keras.Model, images: np.ndarray) -> np.ndarray:
    run = tf.function(sb.fuse(model))
    batches = np.array_split(images, len(images) // BATCH_SIZE)
    return np.concatenate([np.argmax(run(tf.cast(batch, tf.float32)), 1) for batch in batches])


def with_interval(hits: np.ndarray) -> str:
    low, high = wilson_interval(hits)
    return f"{100 * hits.mean():.1f} ({100 * low:.1f}–{100 * high:.1f})"


def main(
    calibration: str,
    scoring: Path,
    output: Path,
    network: str = "resnet50",
    weights: str = "hf://timm/resnet50.a1_in1k",
    rows: tuple[str, ...] = ROWS,
    calibration_images: int = 1000,
    distill_minutes: float | None = None,
) -> None:
    model = sb.create_model(network, weights=weights)
    output.mkdir(parents=True, exist_ok=True)
    model.save(output / "original.keras")
    images, labels = read_listed(scoring, model.input_shape[1:3])
    original, whole = answers(model, images), sb.profile(model)
    print(f"| original | {whole.parameters:,} | 1 | {with_interval(original == labels)} | |")

    photos = calibration_from_data(calibration, None, model, calibration_images)
    conversion = Conversion(model, photos)
    for row in rows:
        name, parameters, macs, *alone = row.split(",")
        start, cpu_start = time.perf_counter(), time.process_time()
        shared, report = conversion.within(
            float(parameters) if parameters else None,
            max_macs=float(macs) if macs else None,
            distill_minutes=distill_minutes,
            use_bases=not alone,
        )
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        shared.save(output / f"{name}.keras")
        given = answers(shared, images)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(report)
        print(
            f"| {name} | {report.parameters_after:,} | {report.macs_after / whole.macs:.2f} "
            f"| {with_interval(given == labels)} | {with_interval(given == original)} | "
            f"({seconds:.0f} s, {cpu_seconds:.0f} s of CPU, peak {peak:.1f} GiB)",
            flush=True,
        )


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
