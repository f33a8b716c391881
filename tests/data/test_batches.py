"""Batches, whichever threads or processes make them."""

import contextlib
import multiprocessing
import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from keras_sharedbasis.data.detection.examples import DetectionExamples
from keras_sharedbasis.data.detection.sources import open_detection_data
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.pipeline import loader, workers
from keras_sharedbasis.data.pipeline.batches import evaluation_batches, training_batches
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.pipeline.loader import WORKERS_VARIABLE, Loader
from keras_sharedbasis.data.pipeline.parts import Shard, TrainingParts
from keras_sharedbasis.utils.errors import UserError
from support import HUNG_SECONDS, SHARED, finish, needs_shared, pixels

ONE_DEVICE = tf.distribute.get_strategy()


def examples_in(folder, count=12, size=96):
    paths = [str(folder / f"{index}.jpg") for index in range(count)]
    for path, image in zip(paths, pixels(count, 40), strict=True):
        Image.fromarray(image.astype("uint8")).save(path)
    Path(paths[-1]).write_bytes(b"")
    images = ImageSet("photos", ("",), np.arange(count), paths.__getitem__, paths.__getitem__)
    return LabelledExamples(images, (size, size), augmentation="imagenet")


def shard_of(examples, steps=12):
    return Shard(TrainingParts(examples, 4, 4, seed=0), range(steps), 1, range(1))


def input_workers(parent=None):
    found = []
    for child in psutil.Process(parent).children():
        with contextlib.suppress(psutil.Error):
            found += [child] if "spawn_main" in " ".join(child.cmdline()) else []
    return found


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert a.keys() == b.keys()
        for key in a:
            np.testing.assert_array_equal(a[key], b[key])


def test_workers_give_the_batches_of_threads_and_name_a_bad_image_once(
    tmp_path, monkeypatch, capsys
):
    def batches(examples):
        return training_batches(examples, 4, 1, 0, range(3, 43), ONE_DEVICE)

    expected = list(batches(examples_in(tmp_path)))
    capsys.readouterr()
    monkeypatch.setenv(WORKERS_VARIABLE, "2")
    examples, found, running = examples_in(tmp_path), [], []
    for batch in batches(examples):
        found.append(batch)
        running.append(len(input_workers()))
    assert_same(found, expected)
    assert max(running) == 2 and not input_workers()
    (line,) = capsys.readouterr().err.splitlines()
    assert "11.jpg" in line and examples.skipped == {11}


@needs_shared
def test_workers_load_detection_data_through_pipes_if_shared_memory_is_short(monkeypatch, capsys):
    photos = open_detection_data(str(SHARED / "data" / "coco_sample"), None)["val"]
    examples = DetectionExamples(photos, list(photos.categories.values()), 128, with_masks=True)
    monkeypatch.setenv(WORKERS_VARIABLE, "1")
    monkeypatch.setattr(workers, "_free_shared_memory", lambda: 2**16)
    shard = shard_of(examples)
    with contextlib.closing(Loader(shard)) as source:
        found = [source.load(place) for place in range(4)]
        (worker,) = multiprocessing.active_children()
    assert worker.exitcode == 0  # stopped early, it was not killed with a part in its pipe
    assert not any(isinstance(arrays["images"].base, np.memmap) for arrays in found)
    assert_same(found, [shard[place].arrays for place in range(4)])
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_that_finish_leave_no_shared_memory(tmp_path, monkeypatch):
    def mapped():
        return {part.path for part in psutil.Process().memory_maps() if "/psm_" in part.path}

    monkeypatch.setenv(WORKERS_VARIABLE, "1")
    with contextlib.closing(Loader(shard_of(examples_in(tmp_path), 4))) as source:
        kept = [source.load(place) for place in range(4)]  # as TensorFlow may
    assert isinstance(kept[-1]["images"].base, np.memmap)
    from grain._src.python.ipc.shared_memory_array import SharedMemoryArray

    SharedMemoryArray._del_thread_pool.apply(int)  # queues behind all that Grain's thread frees
    assert not [path for path in mapped() if Path(path).exists()]


def test_only_a_long_job_starts_workers(tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(loader, "usable_cores", lambda: 48)
    monkeypatch.setattr(loader, "Workers", lambda shard, places, count, _: started.append(count))
    monkeypatch.setattr(loader, "_SAMPLE_SECONDS", 0)
    for steps in (10, 10**8):
        source = Loader(shard_of(examples_in(tmp_path), steps))
        for place in range(3):
            source.load(place)
    assert started == [48]


def test_threads_take_over_from_workers_that_fail(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(WORKERS_VARIABLE, "1")
    shard = shard_of(examples_in(tmp_path, size=8))
    with contextlib.closing(Loader(shard)) as source:
        found = [source.load(place) for place in range(3)]
        (worker,) = input_workers()
        worker.kill()
        found += [source.load(place) for place in range(3, 12)]
    assert_same(found, [shard[place].arrays for place in range(12)])
    assert capsys.readouterr().err.count("Reading images on threads") == 1


SCRIPT_WITH_NO_GUARD = """
import sys
import numpy as np
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.data.pipeline.loader import Loader
from keras_sharedbasis.data.pipeline.parts import Shard, TrainingParts
import resource, signal

print("ran", flush=True)
resource.setrlimit(resource.RLIMIT_NOFILE, (24, 2048))  # too few, unless it is raised
signal.signal(signal.SIGINT, lambda *_: None)
signal.signal(signal.SIGTERM, lambda *_: None)
images = ImageSet("x", ("",), np.zeros(8), list(np.zeros((8, 8, 8, 3), "uint8")).__getitem__, str)
parts = TrainingParts(LabelledExamples(images, (96, 96)), 4, 4, 0)
loader = Loader(Shard(parts, range(1000), 1, range(1)))
for first in range(0, 1000, 20):
    for place in range(first, first + 20):
        loader.load(place)
    print("loaded", flush=True)
    sys.stdin.readline()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_skip_the_script_load_no_framework_outlast_ctrl_c_and_end_with_a_kill():
    Path("script.py").write_text(SCRIPT_WITH_NO_GUARD)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {**os.environ, WORKERS_VARIABLE: "2"}
    with subprocess.Popen(
        [sys.executable, "script.py"], env=environment, text=True, start_new_session=True, **pipes
    ) as script:
        try:
            assert [script.stdout.readline() for _ in range(2)] == ["ran\n", "loaded\n"]
            running, children = input_workers(script.pid), psutil.Process(script.pid).children()
            assert len(running) == 2
            handles = [os.pidfd_open(child.pid) for child in children]
            mapped = [part.path for worker in running for part in worker.memory_maps()]
            assert not [path for path in mapped if "/tensorflow/" in path]
            for number in (signal.SIGINT, signal.SIGTERM):
                os.killpg(script.pid, number)
            print(file=script.stdin, flush=True)
            assert script.stdout.readline() == "loaded\n"
            assert input_workers(script.pid) == running
        finally:
            script.kill()
        result = finish(script)  # the pipes close when the last child has ended
    assert result.out == "" and "threads" not in result.err and "Traceback" not in result.err
    for handle in handles:
        assert select.select([handle], [], [], HUNG_SECONDS)[0]  # readable once its process ends
        os.close(handle)


def test_a_bad_number_of_workers_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv(WORKERS_VARIABLE, "many")
    with pytest.raises(UserError, match=WORKERS_VARIABLE):
        evaluation_batches(examples_in(tmp_path), 4, ONE_DEVICE)


@given(
    count=st.integers(1, 20),
    hosts=st.integers(1, 3),
    local=st.integers(1, 2),
    step=st.integers(0, 9),
)
def test_the_hosts_shards_make_up_the_batch_of_one_device(count, hosts, local, step):
    stored = list(pixels(count).astype("uint8"))
    images = ImageSet("x", ("",), np.arange(count), stored.__getitem__, str)
    examples, replicas = LabelledExamples(images, (8, 8), augmentation="cifar"), hosts * local
    parts = TrainingParts(examples, 2, 2 * replicas, seed=1)
    shards = [
        Shard(parts, range(step, step + 1), replicas, range(host * local, (host + 1) * local))
        for host in range(hosts)
    ]
    found = [shard[place].arrays["images"] for shard in shards for place in range(len(shard))]
    whole = TrainingParts(examples, 2 * replicas, 2 * replicas, seed=1).load(step)
    np.testing.assert_array_equal(np.concatenate(found), whole.arrays["images"])
