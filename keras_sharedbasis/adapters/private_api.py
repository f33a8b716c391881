"""What the adapters need of Keras that it does not make public."""

import keras


def own_weights(layer: keras.Layer) -> list[keras.Variable]:
    """A layer's weights, without those of the layers inside it."""
    return [*layer._trainable_variables, *layer._non_trainable_variables]
