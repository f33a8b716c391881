"""The `sharedbasis` command in a process that kills itself, at a moment that no clock decides.

python dying.py at_step STEP ARGUMENTS...
python dying.py at_random RUNS ARGUMENTS...   # prints the exit status of each run
"""

import importlib
import itertools
import json
import multiprocessing
import os
import random
import signal
import sys

from keras_sharedbasis.cli import main

MOST_CALLS = 200_000  # several steps, with their checkpoints


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def at_step(number, arguments):
    from keras_sharedbasis.training.step import TrainStep

    take_step, steps = TrainStep.__call__, itertools.count(1)

    def take_step_or_die(*args, **kwargs):
        if next(steps) == number:
            die()
        return take_step(*args, **kwargs)

    TrainStep.__call__ = take_step_or_die
    main(arguments)


def after_a_checkpoint(calls, arguments):
    """Die this many calls and returns after the first new checkpoint, wherever that is."""
    made = itertools.count()

    def count(*_):
        if next(made) == calls:
            die()

    def watch(event, args):
        if event == "os.rename" and str(args[1]).endswith("checkpoint.npz"):
            sys.setprofile(count)

    sys.addaudithook(watch)
    main(arguments)


def at_random(runs, arguments):
    # Each run is a fork that starts TensorFlow for itself, but need not import it again.
    importlib.import_module("keras_sharedbasis.training.run")
    moments, statuses = random.Random(0), []
    for _ in range(runs):
        run = multiprocessing.get_context("fork").Process(
            target=after_a_checkpoint, args=(moments.randrange(MOST_CALLS), arguments)
        )
        run.start()
        run.join()
        statuses.append(run.exitcode)
    print(json.dumps(statuses))


if __name__ == "__main__":
    mode, number, *arguments = sys.argv[1:]
    {"at_step": at_step, "at_random": at_random}[mode](int(number), arguments)
