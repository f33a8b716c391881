import numpy as np
import pytest
import tensorflow as tf

from keras_sharedbasis.data.pipeline.examples import Examples, Field
from keras_sharedbasis.inference import predictor as inference
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.utils import onednn
from support import COMMAND, finish, run_python, start

only_avx2 = pytest.mark.skipif(not onednn._has_only_avx2(), reason="needs AVX2 and no AVX-512")
ON = {"TF_ENABLE_ONEDNN_OPTS": "1", "ONEDNN_VERBOSE": "1", "CUDA_VISIBLE_DEVICES": ""}


class Numbers(Examples):
    def __len__(self):
        return 3

    def name(self, index):
        return str(index)

    def load(self, index, rng):
        return {"value": np.array(10 * index)}


@only_avx2
@pytest.mark.slow
def test_fault_one_image_gets_the_reference_kernel():
    code = """
import tensorflow as tf
for count in (1, 2):
    tf.nn.conv2d(tf.ones((count, 8, 8, 16)), tf.ones((3, 3, 16, 16)), 1, "SAME")
"""
    runs = [line for line in run_python(code, ON).splitlines() if "exec,cpu,convolution" in line]
    assert [",ref:" in line for line in runs] == [True, False]


@only_avx2
@pytest.mark.slow
def test_fault_short_maps_and_dilation_get_the_reference_gradient_but_not_in_training():
    code = """
import tensorflow as tf
from keras_sharedbasis.kernels.geometry import Geometry
from keras_sharedbasis.kernels.tensorflow.convolution import convolve, has_all_gradients
has_all_gradients(tf.float32)
for batch_size in (None, 2):
    for height, groups, dilation in [(2, 1, 1), (2, 4, 1), (8, 1, 2)]:
        print("case", flush=True)
        x, kernel = tf.ones((2, height, 8, 32)), tf.ones((3, 3, 32 // groups, 32))
        with tf.GradientTape() as tape:
            tape.watch(kernel)
            y = convolve(x, kernel, Geometry((1, 1), "same", (dilation, dilation)), batch_size)
        tape.gradient(y, kernel)
"""
    cases = run_python(code, ON).split("case\n")[1:]
    assert ["exec,cpu,convolution,ref:" in case for case in cases] == [True] * 3 + [False] * 3


@only_avx2
@pytest.mark.slow
@pytest.mark.parametrize("command", [["train"], ["search", "--trials", 1, "--no-baseline"]])
def test_the_command_trains_on_onednn_and_warns_of_single_images(command, stripes, monkeypatch):
    monkeypatch.delenv("TF_ENABLE_ONEDNN_OPTS")
    flags = ("--model", "cifar_resnet20", "--data", stripes, "--epochs", 1, "--max-images", 3)
    result = finish(start(COMMAND, *command, *flags, "--batch-size", 1, "--image-size", 8))
    assert result.status == 0 and "set TF_ENABLE_ONEDNN_OPTS=0" in result.err, result.err


@pytest.mark.parametrize(("is_slow", "seen"), [(False, 1), (True, 2)])
def test_a_single_image_is_evaluated_as_a_pair_where_that_is_faster(is_slow, seen, monkeypatch):
    monkeypatch.setattr(inference, "is_slow_on_one_image", lambda: is_slow)
    predictor = Predictor(
        lambda b: b["value"] + b["value"].shape[0], tf.distribute.get_strategy(), 1
    )
    batches = predictor(Numbers("numbers", {"value": Field((), "int32")}))
    assert [values.tolist() for _, values in batches] == [[seen], [10 + seen], [20 + seen]]
