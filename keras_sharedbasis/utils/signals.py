"""Letting Ctrl-C and SIGTERM wait until the work can be saved."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@dataclasses.dataclass
class StopRequest:
    """True once the process has been asked to stop."""

    signal: int = 0

    def __bool__(self) -> bool:
        return bool(self.signal)

    @property
    def exit_status(self) -> int:
        """As a shell reports it. A worker that stops on another's signal counts as terminated."""
        return 128 + (self.signal or signal.SIGTERM)


@contextlib.contextmanager
def catching_signals() -> Iterator[StopRequest]:
    """Record SIGINT and SIGTERM for the block to act on. The same signal again acts at once.

    Python gives signals to the main thread alone, so on any other the request stays false.
    """
    request = StopRequest()
    if threading.current_thread() is not threading.main_thread():
        yield request
        return

    # A handler that was not installed from Python reads as None.
    previous = {n: signal.getsignal(n) or signal.SIG_DFL for n in (signal.SIGINT, signal.SIGTERM)}

    def record(number: int, _frame: FrameType | None) -> None:
        request.signal = number
        signal.signal(number, previous[signal.Signals(number)])

    try:
        for number in previous:
            signal.signal(number, record)
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
