import argparse
import collections
import contextlib
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights.checkpoint import read_state_dict
from torch_writer import tar_bytes, torch_bytes

STATE = {
    "conv.weight": np.arange(24, dtype="float32").reshape(2, 3, 2, 2),
    "bn.bias": np.array([0.5, -2], "float16"),
    "bn.num_batches_tracked": np.array(7),
}
FILES = {
    "legacy": torch_bytes(STATE, legacy=True),
    "zip": torch_bytes(STATE, legacy=False),
    "safetensors": safetensors.numpy.save(STATE),
}


def read(content):
    Path("weights").write_bytes(content)
    return read_state_dict("weights")


@pytest.mark.parametrize("kind", FILES)
def test_each_format_is_known_by_its_content(kind):
    np.testing.assert_equal(read(FILES[kind]), STATE)


@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.parametrize("wrapper", ["net_state_dict", "state_dict", "model"])
def test_wrappers_prefixes_and_training_notes_are_dropped(wrapper, legacy):
    state = {f"module.{key}": value for key, value in STATE.items()}
    saved = {wrapper: state, "acc": np.float64(93.1), "args": argparse.Namespace(lr=0.1)}
    np.testing.assert_equal(read(torch_bytes(saved, legacy)), STATE)


@pytest.mark.parametrize(
    "extra",
    [
        pytest.param({"milestones": collections.Counter([60, 100])}, id="scheduler"),
        pytest.param(argparse.Namespace(data=Path("photos"), devices={0, 1}), id="arguments"),
        pytest.param(np.random.RandomState(0).get_state(), id="random state"),
    ],
)
def test_the_rest_of_a_training_checkpoint_is_skipped(extra):
    saved = {"state_dict": STATE, "extra": extra}
    np.testing.assert_equal(read(torch_bytes(saved, legacy=False)), STATE)


def test_a_tensor_that_is_not_contiguous_keeps_its_values():
    state = {"weight": np.asfortranarray(STATE["conv.weight"])}
    np.testing.assert_equal(read(torch_bytes(state, legacy=False)), state)


class MakesAFile:
    def __reduce__(self):
        return open, ("made", "w")


@pytest.mark.parametrize("legacy", [True, False])
def test_a_pickle_outside_the_allow_list_is_refused_and_not_run(legacy):
    with pytest.raises(UserError, match=r"io\.open.*not allowed"):
        read(torch_bytes({"state_dict": STATE, "extra": MakesAFile()}, legacy))
    assert not Path("made").exists()


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", pickle.dumps([1, 2], 2)])
def test_a_file_that_is_no_checkpoint_is_named(content):
    with pytest.raises(UserError, match=r'"weights" is .*not a checkpoint'):
        read(content)


@contextlib.contextmanager
def within_a_megabyte():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_sizes_that_the_file_only_claims_are_not_allocated():
    huge = np.broadcast_to(np.float32(1), (2, 2))
    repeats = torch_bytes({"w": huge}, True).replace(b"K\x02K\x02", b"M\xff\xffM\xff\xff")
    for content in (repeats, b"\x80\x02Nr\xff\xff\xff\x0f.", b"\x80\x04\x8e" + b"\x0f" * 8):
        with within_a_megabyte(), pytest.raises(UserError, match="damaged"):
            read(content)


@pytest.mark.parametrize(
    "steps",
    [
        b")" + b"\x85" * 300_000,  # one tuple inside the next
        b")q\x00" + b"h\x00\x86q\x00" * 200,  # each tuple holds the one before twice
    ],
    ids=["deep", "doubling"],
)
def test_a_key_that_could_not_be_hashed_in_time_is_refused(steps):
    with pytest.raises(UserError, match="damaged"):
        read(b"\x80\x02}" + steps + b"Ns.")


@settings(max_examples=100)
@given(kind=st.sampled_from(list(FILES)), share=st.floats(0, 1, exclude_max=True))
def test_a_cut_file_is_refused(kind, share):
    with within_a_megabyte(), pytest.raises(UserError):
        read(FILES[kind][: int(share * len(FILES[kind]))])


@settings(max_examples=600)
@given(
    kind=st.sampled_from(list(FILES)),
    changes=st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=4),
)
def test_an_altered_file_is_refused_or_read_within_its_size(kind, changes):
    content = bytearray(FILES[kind])
    for place, value in changes:
        content[place % len(content)] = value
    with within_a_megabyte(), contextlib.suppress(UserError):
        assert all(array.nbytes <= len(content) for array in read(content).values())


OLD_STATE = {
    "conv.weight": np.arange(24, dtype="float32").reshape(2, 3, 2, 2),
    "fc.weight": np.arange(6, dtype="float32").reshape(2, 3).T,
}


def test_the_tar_format_of_torchvisions_first_weights_is_read(tmp_path):
    (tmp_path / "old.pth").write_bytes(tar_bytes(OLD_STATE))
    np.testing.assert_equal(read_state_dict(tmp_path / "old.pth"), OLD_STATE)


def test_a_tar_runs_no_code_and_a_short_one_is_called_damaged(tmp_path):
    call = b"U\x01xcos\nmkdir\n(U\x03rantR"
    (tmp_path / "old.pth").write_bytes(tar_bytes(OLD_STATE, call))
    with pytest.raises(ValueError, match=r"os\.mkdir"):
        read_state_dict(tmp_path / "old.pth")
    assert not (tmp_path / "ran").exists()
    (tmp_path / "old.pth").write_bytes(tar_bytes(OLD_STATE)[:3700])
    with pytest.raises(ValueError, match="damaged"):
        read_state_dict(tmp_path / "old.pth")
