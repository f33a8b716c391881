"""No output costs an input, a file of someone else's, or a true account of a full disk."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.utils.disk import DiskFull, writing_to
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.utils.files import atomic_path, check_not_input, check_writable, write_json
from keras_sharedbasis.utils.signals import catching_signals

WRITER = """
import sys
from pathlib import Path
from keras_sharedbasis.utils.files import atomic_path

with atomic_path(Path(sys.argv[1])) as draft:
    draft.write_text("whole")
    print("writing", flush=True)
    input()
"""


def writer(path):
    """A process that is halfway through writing, until it is sent a line."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-c", WRITER, path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "writing\n"
    return process


def partial_folders():
    return sorted(Path().rglob(".partial-*"))


def hold_run_folder():
    with RunFolder(Path("out")).locked():
        pass


@pytest.mark.parametrize("name", ["a.csv", "sub/../a.csv", "soft.csv", "hard.csv", "here/a.csv"])
def test_an_input_is_known_under_any_name(name):
    Path("a.csv").write_text("x")
    Path("sub").mkdir()
    Path("soft.csv").symlink_to("a.csv")
    Path("hard.csv").hardlink_to("a.csv")
    Path("here").symlink_to(".")
    for output, given in ((name, "a.csv"), ("a.csv", name)):
        with pytest.raises(UserError, match="would replace the input"):
            check_not_input(Path(output), None, "cifar10", given)


def test_a_folder_that_holds_an_input_is_refused_and_a_file_beside_it_is_not():
    Path("out/assets").mkdir(parents=True)
    for name in ("out/assets/a.npz", "out/assets/copy.npz"):
        Path(name).write_text("x")
    with pytest.raises(UserError, match=r"a\.npz"):
        check_not_input(Path("out"), "out/assets/a.npz")
    check_not_input(Path("out/assets/copy.npz"), "out/assets/a.npz", "out")


@pytest.mark.parametrize(
    ("folder", "later_run"),
    [
        ("out", lambda: write_json(Path("out/other.json"), 1)),
        ("out", lambda: check_writable(Path("out/other.json"))),
        ("out/tuner/trial_0", hold_run_folder),
    ],
)
def test_a_killed_writers_files_are_cleared_and_a_live_ones_are_not(folder, later_run):
    with writer(f"{folder}/killed") as killed, writer(f"{folder}/live") as live:
        killed.kill()
        killed.wait()
        assert len(partial_folders()) == 2
        later_run()
        assert len(partial_folders()) == 1
        live.communicate("\n")
    assert Path(folder, "live").read_text() == "whole" and not partial_folders()


@pytest.mark.parametrize("left", [[], [".lock"]])
def test_a_run_clears_a_scratch_folder_that_was_killed_before_it_was_marked(left):
    (folder := Path("out/.partial-12345678")).mkdir(parents=True)
    for name in left:
        (folder / name).touch()
    with RunFolder(Path("out")).locked():
        assert not partial_folders()


def test_only_our_own_partial_folders_are_cleared():
    theirs = [".partial-notes/model.keras", ".partial-12345678/notes.txt", ".partial-abcdefgh"]
    for name in (*theirs, ".partial-released/checkpoint.npz"):
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_text("x")
    hold_run_folder()
    assert all(Path("out", name).exists() for name in theirs)
    assert not Path("out/.partial-released").exists()


def test_a_folder_is_put_back_if_its_replacement_never_came():
    Path("out/old").mkdir(parents=True)
    with pytest.raises(FileNotFoundError), atomic_path(Path("out")):
        pass
    assert Path("out/old").is_dir()


@pytest.fixture
def fill(monkeypatch):
    """Makes the system report no room in one folder."""
    Path("tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(Path("tmp").absolute()))
    real = shutil.disk_usage

    def fill(folder):
        def usage(path):
            return real(path)._replace(free=0 if Path(path).samefile(folder) else 2**30)

        monkeypatch.setattr(shutil, "disk_usage", usage)

    return fill


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "?"),
        OSError(errno.EDQUOT, "?"),
        RuntimeError("Can't synchronously write data (errno = 28, 'No space left on device')"),
    ],
)
def test_a_full_disk_is_named_with_its_folder_and_the_old_file_stays(error):
    Path("a").write_text("old")
    with pytest.raises(DiskFull) as caught, atomic_path(Path("a")):
        raise error
    assert f'disk is full in "{Path.cwd()}"' in str(caught.value)
    assert os.listdir() == ["a"] and Path("a").read_text() == "old"  # noqa: PTH208


def test_a_full_temporary_folder_is_found_behind_a_converters_error(fill):
    fill("tmp")
    with pytest.raises(DiskFull, match=r'temporary folder ".*tmp".*TMPDIR'), writing_to(Path()):
        raise UserError("Unsupported operation.") from RuntimeError("cannot parse the graph")


@pytest.mark.parametrize("error", [UserError("Bad."), FileNotFoundError(errno.ENOENT, "Gone")])
def test_an_error_with_a_cause_of_its_own_is_not_blamed_on_the_disk(fill, error):
    fill(".")
    with pytest.raises(type(error)) as caught, writing_to(Path()):
        raise error
    assert caught.value is error


def test_the_first_signal_is_recorded_and_the_second_acts():
    before = signal.signal(signal.SIGINT, signal.default_int_handler), signal.getsignal(15)
    with catching_signals() as stop:
        assert not stop
        signal.raise_signal(signal.SIGINT)
        assert stop and stop.exit_status == 130
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGTERM) == before[1]
    signal.signal(signal.SIGINT, before[0])


def test_signals_are_left_alone_on_another_thread():
    seen = []

    def work():
        with catching_signals() as stop:
            seen.append(bool(stop))

    (thread := threading.Thread(target=work)).start()
    thread.join()
    assert seen == [False]
