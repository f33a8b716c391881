"""Loading TensorFlow and Keras without their start-up chatter."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator

_CHATTER = re.compile(rb"absl::InitializeLog|^I\d{4} |^To enable the following instructions")


@contextlib.contextmanager
def captured_native_output() -> Iterator[list[bytes]]:
    """Hold back what is written to stderr, C++ included. The list is filled on exit."""
    lines: list[bytes] = []
    with tempfile.TemporaryFile() as capture:
        stderr = os.dup(2)
        os.dup2(capture.fileno(), 2)
        try:
            yield lines
        finally:
            sys.stderr.flush()
            os.dup2(stderr, 2)
            os.close(stderr)
            capture.seek(0)
            lines.extend(capture)


def import_frameworks() -> None:
    """Import TensorFlow and Keras, passing on warnings but not notices."""
    with captured_native_output() as lines:
        import keras
        import tensorflow  # noqa: F401
    os.write(2, b"".join(line for line in lines if not _CHATTER.search(line)))
    if keras.backend.backend() != "tensorflow":
        raise ImportError(
            f'keras-sharedbasis needs the TensorFlow backend, not "{keras.backend.backend()}". '
            "Set KERAS_BACKEND=tensorflow."
        )
