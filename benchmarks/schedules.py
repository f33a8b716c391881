"""The time that the fast and the short schedule take for the same images, input included."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import tyro
from timing import interleave, print_speed_up

from keras_sharedbasis.utils.onednn import request_onednn

request_onednn()

import keras_sharedbasis as sb  # noqa: E402
from keras_sharedbasis.training.devices import Devices  # noqa: E402
from keras_sharedbasis.training.run import open_task  # noqa: E402
from keras_sharedbasis.training.trainer import Trainer  # noqa: E402

IMAGES_IN_A_ROUND = 384


def take_steps(trainer: Trainer, batches: Iterator[Any]) -> None:
    for _ in range(IMAGES_IN_A_ROUND // trainer.batch_size):
        trainer.train_step(batches).numpy()


def main(
    data: str, model: str = "cifar_resnet20", precision: str = "float32", rounds: int = 12
) -> None:
    devices, calls = Devices(), {}
    with contextlib.ExitStack() as stack:
        for schedule, batch_size in (("fast", 64), ("short", 64), ("short", 128)):
            options: dict[str, Any] = {
                "schedule": schedule,
                "batch_size": batch_size,
                "precision": precision,
            }
            trainer = Trainer(open_task(sb.TrainSettings(model, data, **options), devices), devices)
            batches = iter(stack.enter_context(trainer.batches(range(trainer.steps_per_epoch))))
            calls[f"{schedule} at batch {batch_size}"] = functools.partial(
                take_steps, trainer, batches
            )
        seconds, (fast, *others) = interleave(calls, rounds), calls
    for name in others:
        print_speed_up(fast, seconds, fast, name)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
