"""Presets with random weights that stand in for trained ones."""

import keras
import numpy as np

import keras_sharedbasis as sb


def create(name: str) -> keras.Model:
    """Equal BN vectors would be stored once and zeros dropped, which no trained model allows."""
    model, rng = sb.create_model(name), np.random.default_rng(0)
    for variable in model.weights:
        if variable.ndim == 1:
            scale = 0.4 if variable.name == "gamma" else 1
            variable.assign(scale * variable.numpy() + rng.uniform(0, 0.1, variable.shape))
    return model
