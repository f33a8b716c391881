"""AdamW for networks whose weights are of very different sizes.

AdamW moves every weight by about the learning rate, whatever its size. Filters of norm 1 have far
smaller weights than the trained kernels that they stand for, and would soon be undone.
"""

from collections.abc import Callable
from typing import Any

import keras

from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.private_api import IndexedOptimizer

Multiplier = Callable[[keras.Variable], float]

_FILTER_MULTIPLIER = 0.1


class ScaledAdamW(IndexedOptimizer, keras.optimizers.AdamW):
    """Each variable's learning rate is multiplied by `multiplier(variable)`, asked for once."""

    def __init__(self, multiplier: Multiplier, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._multiplier = multiplier

    def build(self, variables: list[keras.Variable]) -> None:
        super().build(variables)
        self._multipliers = [self._multiplier(variable) for variable in variables]

    def update_step(
        self, gradient: Tensor, variable: keras.Variable, learning_rate: Tensor
    ) -> None:
        multiplier = self._multipliers[self.index_of(variable)]
        super().update_step(gradient, variable, learning_rate * multiplier)


def slower_filters(model: keras.Model) -> Multiplier:
    """A tenth for a preset's bases and unique filters, and 1 for all else."""
    filters = {id(layer.kernel) for layer in model.layers if isinstance(layer, SharedBasis)}
    filters |= {id(layer.unique) for layer in model.layers if isinstance(layer, CoefficientConv)}
    return lambda variable: _FILTER_MULTIPLIER if id(variable) in filters else 1.0
