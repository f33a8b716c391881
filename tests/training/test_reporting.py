import types

import pytest

from keras_sharedbasis.training.reporting import SpeedNotices
from keras_sharedbasis.training.trainer import Progress, StepLogs


def said(capsys, total_steps, input_seconds):
    """After a slow start, 40 seconds at ten steps a second."""
    trainer = types.SimpleNamespace(total_steps=total_steps, batch_size=256, progress=Progress())
    notices = SpeedNotices(trainer)
    start = [StepLogs([{}], 90, 80), StepLogs([{}], 6, 5)]
    for latest in (*start, *[StepLogs([{}] * 10, 1, input_seconds)] * 40):
        trainer.progress.step += len(latest.logs)
        notices.after_sync(latest)
    return capsys.readouterr().err.splitlines()


@pytest.mark.parametrize(
    ("steps", "duration"), [(6_000, "10 minutes"), (750_000, "20.8 hours"), (3_000_000, "3.5 days")]
)
def test_a_long_run_is_timed_once_after_its_slow_start(capsys, steps, duration):
    (line,) = said(capsys, steps, 0.01)
    assert "2,560.0 images/s" in line and duration in line


def test_a_short_run_is_not_timed_and_waiting_for_input_is_said_once(capsys):
    (line,) = said(capsys, 500, 0.4)
    assert "wait for input 40%" in line
