"""Integer LiteRT files in TFLite Micro, built for this machine, against the first of them.

It prints each one's bytes, its arena beside the one that `compress` reports, and its latency.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import tyro
from tflite_micro import runtime
from timing import interleave, print_speed_up

from keras_sharedbasis.deploy.arena import arena_of


def arena_in(interpreter: Any) -> int:
    """The interpreter only prints it, from C."""
    with tempfile.TemporaryFile() as printed:
        stderr = os.dup(2)
        os.dup2(printed.fileno(), 2)
        interpreter.print_allocations()
        os.dup2(stderr, 2)
        printed.seek(0)
        return int(re.findall(rb"allocation total (\d+)", printed.read())[0])


def main(files: tyro.conf.Positional[tuple[Path, ...]], rounds: int = 40) -> None:
    calls = {}
    for file in files:
        interpreter = runtime.Interpreter.from_file(str(file), arena_size=2**26)
        sizes = (file.stat().st_size, arena_in(interpreter), arena_of(file).bytes)
        print("{}: {:,} bytes, arena {:,}, reported as {:,}".format(file.name, *sizes))
        calls[file.name] = interpreter.invoke
    seconds, (first, *others) = interleave(calls, rounds), calls
    for name in others:
        print_speed_up(name, seconds, name, first)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
