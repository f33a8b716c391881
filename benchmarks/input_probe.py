"""One process's view of the training input, for `input_pipeline.py`.

For each line on stdin, a JSON list of a folder, a batch size and seconds, it prints its times.
"""

import json
import sys
import time

import psutil

import keras_sharedbasis as sb
from keras_sharedbasis.data.pipeline.batches import training_batches
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.run import open_task

_WARM_UP_SECONDS = 2.5  # in which any worker processes start


def measure(data: str, batch_size: int, seconds: float) -> dict[str, float]:
    settings = sb.TrainSettings("resnet50_shared", data, batch_size=batch_size)
    devices = Devices()
    examples, steps = open_task(settings, devices).splits["train"], range(10**6)
    batches = iter(training_batches(examples, batch_size, 1, 0, steps, devices.strategy))

    def read_for(duration: float) -> tuple[int, float]:
        start, images = time.perf_counter(), 0
        while time.perf_counter() - start < duration or images % (2 * batch_size):  # two at a time
            next(batches)
            images += batch_size
        return images, time.perf_counter() - start

    read_for(_WARM_UP_SECONDS)
    cpu_before = time.process_time()
    images, elapsed = read_for(seconds)
    cpu_seconds = time.process_time() - cpu_before
    family = [psutil.Process(), *psutil.Process().children()]
    return {
        "seconds": elapsed / images,
        "cpu_seconds": cpu_seconds / images,
        "bytes": sum(process.memory_full_info().pss for process in family),
    }


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)
