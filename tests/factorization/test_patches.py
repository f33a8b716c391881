import numpy as np
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from keras import layers

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.factorization.patches import patches_at


@given(st.data(), st.integers(1, 3), st.booleans())
def test_the_patches_times_the_kernel_are_what_keras_computes(data, axes, is_transposed):
    def sizes(most):
        return tuple(data.draw(st.integers(1, most)) for _ in range(axes))

    paddings = ["same", "valid", *(["causal"] if axes == 1 and not is_transposed else [])]
    options = {"padding": data.draw(st.sampled_from(paddings)), "use_bias": False}
    if axes < 3 and not is_transposed and data.draw(st.booleans()):
        options["dilation_rate"] = sizes(2)
    else:
        options["strides"] = sizes(3)
    layer = getattr(layers, f"Conv{axes}D{'Transpose' * is_transposed}")(3, sizes(4), **options)
    x = tf.random.stateless_normal((2, *(7, 8, 5)[:axes], 2), (0, 0))
    expected, adapter = np.reshape(layer(x), (-1, 3)), adapter_for(layer)
    patches = patches_at(x, layer.kernel_size, adapter.geometry(axes), np.arange(len(expected)))
    found = np.reshape(patches, (len(expected), -1)) @ adapter.kernel(axes).reshape(-1, 3)
    np.testing.assert_allclose(found, expected, 0, 1e-5)
