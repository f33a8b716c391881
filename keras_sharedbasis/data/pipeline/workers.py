"""Grain's worker processes, made safe to start from any script or notebook, and to kill."""

import contextlib
import functools
import importlib.machinery
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker
from multiprocessing.pool import ThreadPool
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path
from typing import Any

import numpy as np

from keras_sharedbasis.data.pipeline import worker_main
from keras_sharedbasis.data.pipeline.parts import Part, Shard
from keras_sharedbasis.data.spool import Spool
from keras_sharedbasis.utils.errors import UserError

_PARTS_PER_WORKER = 4  # that Grain may hold at once, along its queues
_FILES_PER_WORKER = 32  # its pipes, and the shared arrays of its parts
_SHARED_MEMORY = Path("/dev/shm")  # on Linux
_MIN_SHARED_BYTES = 2**12  # a smaller array is quicker through the pipe
_STOPPED = "stopped"  # not None, which Grain would skip
_REFUSED = "refused"

_start_lock = threading.Lock()


class Workers:
    """`count` processes that load a shard's `places` in turn. One thread uses it at a time."""

    def __init__(self, shard: Shard, places: range, count: int, part_bytes: int) -> None:
        self.places = places
        spool = Spool([pickle.dumps(shard)])
        self._stop = _Flag()
        fits = count * _PARTS_PER_WORKER * part_bytes < _free_shared_memory() / 2
        # A dataset each, since Grain would stop the workers of one in turn, at a second apiece.
        self._datasets = [
            _in_a_worker(_Source(spool, places[n::count], self._stop), fits) for n in range(count)
        ]
        self._iterators: list[Any] = []
        self._arrived: dict[int, Part | str] = {}
        self._next_place = places.start + count

    def start(self) -> None:
        _allow_open_files(1024 + _FILES_PER_WORKER * len(self._datasets))
        with _start_lock, _own_main_module(), _stop_signals_blocked():
            self._iterators = [iter(dataset) for dataset in self._datasets]
            self._arrived = dict(zip(self.places, self._on_each(next), strict=False))

    def take(self, place: int) -> Part | None:
        """None if the data is at fault. The parent, which knows more of it, then loads the part."""
        while self._next_place <= place:
            turn = self.places.index(self._next_place) % len(self._iterators)
            self._arrived[self._next_place] = next(self._iterators[turn])
            self._next_place += 1
        if isinstance(part := self._arrived.pop(place), str):
            return None
        arrays, unreadable = part
        return Part({key: _detached(array) for key, array in arrays.items()}, unreadable)

    def close(self, have_failed: bool = False) -> None:
        def close_one(iterator: Any) -> None:
            # Grain would wait 25 seconds for a worker that has a large part in its pipe.
            with contextlib.suppress(Exception):
                while not have_failed and next(iterator) != _STOPPED:
                    pass
            iterator.close()

        self._stop.set()
        self._on_each(close_one)
        self._iterators, self._arrived = [], {}
        self._stop.release()

    def _on_each(self, action: Callable[[Any], Any]) -> list[Any]:
        with ThreadPool(len(self._datasets)) as threads:
            return threads.map(action, self._iterators)


def _in_a_worker(source: "_Source", use_shared_memory: bool) -> Any:
    import grain  # which takes half a second, and so waits for a long job

    options = grain.experimental.DatasetOptions(
        min_shm_size=_MIN_SHARED_BYTES if use_shared_memory else sys.maxsize
    )
    dataset = grain.MapDataset.source(source).to_iter_dataset(grain.ReadOptions(0, 0))
    return grain.experimental.WithOptionsIterDataset(dataset, options).mp_prefetch(
        grain.MultiprocessingOptions(1, per_worker_buffer_size=1), _end_with_parent
    )


class _Flag:
    """An event that can be pickled, which `multiprocessing`'s cannot."""

    def __init__(self) -> None:
        self._memory: Any = SharedMemory(create=True, size=1)

    def set(self) -> None:
        self._memory.buf[0] = 1

    def is_set(self) -> bool:
        return bool(self._memory.buf[0])

    def release(self) -> None:
        self._memory.close()
        self._memory.unlink()


class _Source:
    """Parts as Grain reads them, from a shard that is pickled once for all the workers."""

    def __init__(self, spool: Spool, places: range, stop: _Flag) -> None:
        self._spool, self._places, self._stop = spool, places, stop

    @functools.cached_property
    def _shard(self) -> Shard:
        return pickle.loads(self._spool.read(0, self._spool.size))  # only what was written above

    def __len__(self) -> int:
        return len(self._places) + _PARTS_PER_WORKER + 1  # at an end, Grain leaks the last part

    def __getitem__(self, position: int) -> Part | str:
        if position >= len(self._places) or self._stop.is_set():
            return _STOPPED
        try:
            return self._shard[self._places[position]]
        except UserError:
            return _REFUSED


def usable_cores() -> int:
    """Those that this process may use, within a container's or a scheduler's limit."""
    import joblib

    return joblib.cpu_count()


def _allow_open_files(count: int) -> None:
    """A large host's workers would use up the usual soft limit, and a checkpoint then fail."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = count if hard == resource.RLIM_INFINITY else min(count, hard)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _detached(array: np.ndarray) -> np.ndarray:
    """Grain frees shared memory only with its own array, which TensorFlow may hold until exit."""
    if (memory := getattr(array, "shm", None)) is None:
        return array
    if (path := _SHARED_MEMORY / memory.name).exists():  # a second mapping saves a copy
        return np.asarray(np.memmap(path, array.dtype, "c", shape=array.shape))
    return np.array(array)


def _free_shared_memory() -> float:
    """Docker's default is 64 MB, and a process that writes past the end is killed."""
    try:
        return shutil.disk_usage(_SHARED_MEMORY).free
    except OSError:
        return float("inf")


@contextlib.contextmanager
def _own_main_module() -> Iterator[None]:
    """A spawned process first runs its parent's main module, which may be a user's whole script."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec(worker_main.__name__, None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextlib.contextmanager
def _stop_signals_blocked() -> Iterator[None]:
    """Ctrl-C and schedulers signal a whole group, and the trainer needs batches until it has saved.

    A process inherits the mask, which so protects it from its first instruction.
    """
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # whose start would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent(_index: int, _count: int) -> None:
    """Grain's workers would outlive a parent that is killed."""
    parent = multiprocessing.parent_process()

    def wait() -> None:
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
