"""How fast the input is: alone, or beside the model that it feeds."""

import contextlib
import itertools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from PIL import Image

from keras_sharedbasis.config.settings import TrainSettings

Probe = Callable[[Path, int, float], dict[str, float]]


def check(settings: tyro.conf.OmitArgPrefixes[TrainSettings], seconds: float = 30) -> None:
    """The images/s of the input alone, the model alone and both, with the flags of `train`."""
    from keras_sharedbasis.utils.onednn import request_onednn

    request_onednn()
    from keras_sharedbasis.training.devices import Devices
    from keras_sharedbasis.training.run import open_task
    from keras_sharedbasis.training.task import with_model_name
    from keras_sharedbasis.training.trainer import Trainer

    devices = Devices(settings.replicas)
    trainer = Trainer(open_task(with_model_name(settings), devices), devices)
    step, parts = trainer.train_step, settings.accumulation_steps
    print(f"{trainer.model.name} at batch {trainer.batch_size} on {devices}, in images/s:")

    def report(name: str, work: Callable[[], Any]) -> None:
        for duration in (seconds / 3, seconds):  # the first is a warm-up
            start, count, result = time.perf_counter(), 0, None
            while time.perf_counter() - start < duration:
                result, count = work(), count + 1
            np.asarray(result)  # waits for the devices
        rate = count * trainer.batch_size / (time.perf_counter() - start)
        print(f"{name:12}{rate:10,.1f}", flush=True)

    with trainer.batches(range(10**7)) as batches:
        files = iter(batches)
        cached = itertools.repeat(next(files))
        step(cached, batches.element_spec)
        report("input alone", lambda: len(list(itertools.islice(files, parts))))
        report("model alone", lambda: step(cached))
        report("both", lambda: step(files))


def speed(photos: Path, large: bool = False, rounds: int = 6, seconds: float = 3) -> None:
    """The input alone, in a process of its own.

    Args:
        photos: A folder of JPEGs.
        large: Use twelve of the photos, enlarged to 12 megapixels.
        rounds: How often it is timed.
        seconds: For how long.
    """
    files = _jpegs_in(photos)
    with tempfile.TemporaryDirectory() as scratch, _probe() as probe:
        if large:
            files = [_enlarged(file, Path(scratch)) for file in files[:: len(files) // 12][:12]]
        folder = _as_class_folders(files, Path(scratch, "classes"))
        found = [probe(folder, 8 if large else 64, seconds) for _ in range(rounds)]
        megabytes = statistics.mean(file.stat().st_size for file in files) / 1e6
    rate = 1 / statistics.median(times["seconds"] for times in found)
    cpu = 1000 * statistics.median(times["cpu_seconds"] for times in found)
    print(f"From JPEGs of {megabytes:.2f} MB: {rate:.0f} images/s")
    print(f"Each takes {cpu:.3f} ms of the training process's CPU")


def memory(photos: Path, seconds: float = 20) -> None:
    """The memory of the training process and its workers, and with ten times the JPEGs."""
    for copies in (1, 10):
        with tempfile.TemporaryDirectory() as scratch, _probe() as probe:
            files = _jpegs_in(photos) * copies
            used = probe(_as_class_folders(files, Path(scratch)), 64, seconds)["bytes"]
            print(f"{len(files):,} images: {used / 1e6:,.0f} MB", flush=True)


@contextlib.contextmanager
def _probe() -> Iterator[Probe]:
    command = [sys.executable, str(Path(__file__).with_name("input_probe.py"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

        def ask(folder: Path, batch_size: int, seconds: float) -> dict[str, float]:
            assert process.stdin and process.stdout
            print(json.dumps([str(folder), batch_size, seconds]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def _jpegs_in(folder: Path) -> list[Path]:
    return sorted(p.resolve() for p in folder.rglob("*") if p.suffix.lower() in (".jpg", ".jpeg"))


def _enlarged(file: Path, folder: Path) -> Path:
    """A stand-in for a phone's photo. The noise gives it a real one's size, about 2.5 MB."""
    with Image.open(file) as image:
        pixels = np.asarray(image.convert("RGB").resize((4000, 3000), Image.Resampling.BICUBIC))
    noise = np.random.default_rng(0).normal(0, 3, (3000, 4000, 1)).astype("float32")
    Image.fromarray((pixels + noise).clip(0, 255).astype("uint8")).save(
        folder / file.name, quality=92
    )
    return folder / file.name


def _as_class_folders(files: list[Path], root: Path) -> Path:
    for number, file in enumerate(files):
        link = root / "ab"[number % 2] / f"{number}.jpg"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file)
    return root


if __name__ == "__main__":
    commands: dict[str, Any] = {"check": check, "speed": speed, "memory": memory}
    tyro.extras.subcommand_cli_from_dict(commands, description=__doc__)
