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

from keras_sharedbasis.data.sources import open_data


def write_folders(root: Path, classes: int, each: int) -> str:
    """Class folders in which every file is a link to one JPEG of that class."""
    pixels = np.random.default_rng(0).integers(256, size=(224, 224, 3), dtype="uint8")
    Image.fromarray(pixels).save(stream := io.BytesIO(), "JPEG")
    for label in range(classes):
        (folder := root / f"class{label}").mkdir(parents=True)
        (first := folder / f"class{label}_0.jpg").write_bytes(stream.getvalue())
        for index in range(1, each):
            os.link(first, folder / f"class{label}_{index}.jpg")
    return str(root)


def command(*args: object) -> subprocess.Popen[bytes]:
    words = [sys.executable, "-m", "keras_sharedbasis", *map(str, args)]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def streaming(folder: Path) -> None:
    """With a tiny model, so that the data is as large a part of the memory as it can be."""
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
    """ImageNet's number of files, by their class folders and by tables."""
    write_folders(images := folder / "images", 1000, 1281)
    rows = [f"class{c}/class{c}_{n}.jpg,class{c}" for c in range(1000) for n in range(1281)]
    (folder / "paths.csv").write_text("\n".join(["file,label", *rows]))
    ids = (row.partition("/")[2].replace(".jpg", "") for row in rows)
    (folder / "ids.csv").write_text("\n".join(["id,label", *ids]))
    for source in (images, folder / "paths.csv", folder / "ids.csv"):
        start = time.perf_counter()
        count = len(open_data(str(source))["train"])
        print(f"{source.name}: {count:,} files in {time.perf_counter() - start:.1f} s", flush=True)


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
