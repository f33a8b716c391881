"""Layers that train by another route than they infer by compute the same."""

import keras
import numpy as np
import pytest

import keras_sharedbasis as sb
from keras_sharedbasis.layers.parts import PaddedShortcut


@pytest.mark.parametrize("size", [(8, 8), (7, 5)])
def test_the_padded_shortcut(size):
    x, layer = keras.random.normal((2, *size, 4)), PaddedShortcut()
    np.testing.assert_array_equal(layer(x, training=True), layer(x, training=False))


@pytest.mark.parametrize("options", [{}, {"strides": 2}, {"strides": 2, "transposed": True}])
def test_filters_of_a_high_rank_that_are_multiplied_into_their_coefficients(options):
    x, basis = keras.random.normal((8, 6, 6, 4)), sb.SharedBasis(3)
    layer = sb.CoefficientConv(4, 1, basis_norm=False, activation="tanh", **options)
    inferred, trained = (layer([x, basis(x)], training=mode) for mode in (False, True))
    assert layer._product_is_cheaper(x) and not layer._product_is_cheaper(x[:1])
    np.testing.assert_allclose(trained, inferred, atol=1e-5)
