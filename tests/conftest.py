import gc
import os

os.environ["NO_GCE_CHECK"] = "true"
if "PYTEST_XDIST_WORKER" in os.environ:  # it has one core, for which more threads would only spin
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
        os.environ.setdefault(name, "1")

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import HealthCheck, settings

from keras_sharedbasis.cli import main
from keras_sharedbasis.utils.private_api import is_onednn_on
from support import Result, striped_images, tiny_net

# Child processes take the same kernels, so that their results can be compared bit for bit.
os.environ["TF_ENABLE_ONEDNN_OPTS"] = str(int(is_onednn_on()))

# Two logical CPUs stand in for two GPUs. They must be asked for before TensorFlow starts.
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
)

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# These take minutes each. They go first, so that no process is left to finish one alone.
LONGEST = ("test_the_demo_reads", "test_the_notebook_reaches", "test_an_application")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.name.startswith(LONGEST))


def pytest_collection_finish():
    """Building and tracing models makes millions of objects, which Python would scan too often."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 10)


@pytest.fixture(autouse=True)
def clean_slate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    keras.utils.set_random_seed(0)
    yield
    keras.config.set_dtype_policy("float32")


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def run(*args):
        capsys.readouterr()
        status = 0
        try:
            main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def stripes(tmp_path):
    """An .npz of 96 small images in three classes that are easy to learn."""
    images, labels = striped_images(96)
    np.savez(tmp_path / "stripes.npz", images=images, labels=labels, classes=["r", "g", "b"])
    return tmp_path / "stripes.npz"


@pytest.fixture
def tiny_file(tmp_path):
    tiny_net().save(tmp_path / "tiny.keras")
    return tmp_path / "tiny.keras"
