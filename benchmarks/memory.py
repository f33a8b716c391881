"""How memory and time grow with the data, and with the trials of a search. Linux only."""

import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Literal

import keras
import numpy as np
import tyro
from PIL import Image

from keras_sharedbasis.data.folders import open_folder


def write_folders(root: Path, classes: int, each: int) -> str:
    """Class folders in which every file is a link to one JPEG of that class."""
    pixels = np.random.default_rng(0).integers(256, size=(224, 224, 3), dtype="uint8")
    Image.fromarray(pixels).save(stream := io.BytesIO(), "JPEG")
    for label in range(classes):
        (folder := root / f"class{label}").mkdir(parents=True)
        (folder / "0.jpg").write_bytes(stream.getvalue())
        for index in range(1, each):
            os.link(folder / "0.jpg", folder / f"{index}.jpg")
    return str(root)


def command(*args: object) -> subprocess.Popen[bytes]:
    words = [sys.executable, "-m", "keras_sharedbasis", *map(str, args)]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def streaming(folder: Path) -> None:
    """With a tiny model, so that the data is as large a share of the memory as it can be."""
    layers = [
        keras.Input((224, 224, 3)),
        keras.layers.GlobalAveragePooling2D(),
        keras.layers.Dense(2),
    ]
    keras.Sequential(layers).save(model := folder / "tiny.keras")
    for count in (1000, 10_000):
        data, run = write_folders(folder / str(count), 2, count // 2), folder / f"run{count}"
        process = command(
            "train", "--weights", model, "--data", data, "--epochs", 1, "--output", run
        )
        _, status, usage = os.wait4(process.pid, 0)
        print(f"{count:,} images: peak {usage.ru_maxrss // 1024} MiB, status {status}", flush=True)


def listing(folder: Path) -> None:
    write_folders(folder, 1000, 1281)
    start = time.perf_counter()
    images = open_folder(folder)["train"]
    print(f"Listed {len(images):,} files in {time.perf_counter() - start:.1f} s")


def search(folder: Path) -> None:
    small = ("--epochs", 1, "--image-size", 8, "--max-images", 64, "--no-baseline")
    process = command("search", "--tuner", "random", "--trials", 30, *small, "--output", folder)
    for line in process.stderr or ():
        if line.startswith(b"Trial"):
            pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
            print(
                f"{line.decode().strip()}: {pages * os.sysconf('SC_PAGE_SIZE') >> 20} MiB",
                flush=True,
            )


def main(measure: Literal["streaming", "listing", "search"], /) -> None:
    with tempfile.TemporaryDirectory() as folder:
        {"streaming": streaming, "listing": listing, "search": search}[measure](Path(folder))


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
