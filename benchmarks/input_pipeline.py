"""The trainer reading JPEG class folders, against the same trainer on one cached batch."""

import itertools

import tyro
from timing import interleave, print_speed_up

import keras_sharedbasis as sb
from keras_sharedbasis.data.batches import training_batches
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.run import open_task
from keras_sharedbasis.training.trainer import Trainer


def main(data: str, model: str = "resnet50_shared", batch_size: int = 16, rounds: int = 7) -> None:
    settings = sb.TrainSettings(model, data, batch_size=batch_size, learning_rate=0.001)
    devices = Devices()
    trainer = Trainer(open_task(settings, devices), devices)
    examples, steps = trainer.task.splits["train"], range(trainer.total_steps)
    files = iter(training_batches(examples, batch_size, 1, 0, steps, devices.strategy))
    cached = itertools.repeat(next(files))
    # Taking a batch starts the decoding of the next, which so competes with that same step.
    contenders = {
        "files": lambda: trainer.train_step(files),
        "cached tensors": lambda: trainer.train_step(cached),
    }
    work = f"Training `{model}` from JPEG folders"
    print_speed_up(work, interleave(contenders, rounds), *contenders)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
