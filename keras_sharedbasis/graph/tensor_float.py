"""Computing in true float32 on a GPU, for checks that TensorFloat-32's 10 bits would fail."""

import contextlib
from collections.abc import Iterator

import keras


@contextlib.contextmanager
def without_tensor_float32() -> Iterator[None]:
    if keras.backend.backend() == "jax":
        import jax

        with jax.default_matmul_precision("float32"):
            yield
    elif keras.backend.backend() == "torch":
        import torch

        was_enabled, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
        try:
            yield
        finally:
            torch.backends.cudnn.allow_tf32 = was_enabled
    else:
        import tensorflow as tf

        was_enabled = tf.config.experimental.tensor_float_32_execution_enabled()
        tf.config.experimental.enable_tensor_float_32_execution(False)
        try:
            yield
        finally:
            tf.config.experimental.enable_tensor_float_32_execution(was_enabled)
