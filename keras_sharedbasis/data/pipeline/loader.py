"""Loading parts on threads at first, and in worker processes once a job proves long.

Threads start at once, but each image holds Python's GIL for about a millisecond, which caps them
on any number of cores. Processes have no such cap, and take a second or two to start.
"""

import os
import threading
import time

import numpy as np

from keras_sharedbasis.data.pipeline.parts import Part, Shard
from keras_sharedbasis.data.pipeline.workers import Workers, usable_cores
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, first_line

WORKERS_VARIABLE = "SHAREDBASIS_INPUT_WORKERS"
THREADS = min(os.cpu_count() or 1, 16)  # more would only queue for the GIL

_MAX_WORKERS = 64
# In seconds of CPU time:
_SAMPLE_SECONDS = 0.25  # from which the rest is estimated
_LONG_JOB_SECONDS = 20.0
_SECONDS_PER_WORKER = 5.0  # less work would not repay its start


class Loader:
    """Gives each part of a shard once, to threads that ask for them roughly in order."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._chosen_count = chosen_worker_count()
        self._lock = threading.Lock()
        self._next_place = 0  # no thread has asked for this one or any later
        self._loaded, self._seconds, self._part_bytes = 0, 0.0, 0
        self._is_decided = False
        self._workers: Workers | None = None

    def load(self, place: int) -> dict[str, np.ndarray]:
        with self._lock:
            part = self._from_workers(place)
        part = part or self._from_this_thread(place)
        for index, reason in part.unreadable.items():
            self._shard.parts.examples.skip(index, reason)
        return part.arrays

    def close(self) -> None:
        with self._lock:
            self._stop_workers()

    def _from_this_thread(self, place: int) -> Part:
        start = time.thread_time()
        part = self._shard[place]
        seconds = time.thread_time() - start
        with self._lock:
            self._loaded += 1
            self._seconds += seconds
            size = sum(array.nbytes for array in part.arrays.values())
            self._part_bytes = max(self._part_bytes, size)
        return part

    def _from_workers(self, place: int) -> Part | None:
        unclaimed, self._next_place = self._next_place, max(self._next_place, place + 1)
        try:
            if not self._is_decided and place == unclaimed:
                self._start_workers_if_due(place)
            if self._workers and place in self._workers.places:
                return self._workers.take(place)
        except Exception as error:
            # Threads make the same parts. If the fault is the data's, they will hit it too.
            self._stop_workers(have_failed=True)
            notify(f"Reading images on threads, as worker processes failed: {first_line(error)}.")
        return None

    def _start_workers_if_due(self, place: int) -> None:
        places, count = range(place, len(self._shard)), self._chosen_count
        if not self._loaded or (count is None and self._seconds < _SAMPLE_SECONDS):
            return
        self._is_decided = True
        if count is None:
            count = _worker_count(self._seconds / self._loaded * len(places))
        if count := min(count, len(places)):
            self._workers = Workers(self._shard, places, count, self._part_bytes)
            self._workers.start()

    def _stop_workers(self, have_failed: bool = False) -> None:
        workers, self._workers, self._is_decided = self._workers, None, True
        if workers:
            workers.close(have_failed)


def _worker_count(seconds_left: float) -> int:
    if seconds_left < _LONG_JOB_SECONDS:
        return 0
    count = min(usable_cores(), _MAX_WORKERS, int(seconds_left / _SECONDS_PER_WORKER))
    return count if count > 1 else 0


def chosen_worker_count() -> int | None:
    text = os.environ.get(WORKERS_VARIABLE, "").strip()
    if text and not (text.isdecimal() and int(text) <= 1024):
        raise UserError(f'{WORKERS_VARIABLE} must be a number from 0 to 1024, not "{text}".')
    return int(text) if text else None
