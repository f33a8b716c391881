"""The model that `fuse` returns."""

import functools
from typing import Any

import keras

from keras_sharedbasis.kernels.choice import kernels
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.layers.private_api import all_layers


@serializable
class FusedModel(keras.Model):
    """Lets the kernels run a large batch in parts, whose feature maps stay small."""

    def call(self, inputs: Any, training: bool | None = None, mask: Any = None) -> Any:
        # Keras 3.10 passes `training` on only to a `call` that names it.
        run = functools.partial(super().call, training=training, mask=mask)
        if not self._keeps_images_apart:
            return run(inputs)
        dtypes = keras.tree.map_structure(lambda y: y.dtype, self.output)
        return kernels().run_in_parts(run, inputs, dtypes)

    @functools.cached_property
    def _keeps_images_apart(self) -> bool:
        """A user's own operation might mix the images of a batch."""
        return all(tensor.shape[:1] == (None,) for tensor in self.outputs) and all(
            type(operation).__module__.startswith(("keras.src.layers.", "keras_sharedbasis."))
            and not isinstance(operation, keras.layers.Lambda)
            for operation in (*self.operations, *all_layers(self)[1:])
        )
