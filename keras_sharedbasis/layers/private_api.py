"""What the layers and the optimizer need of Keras that it does not make public."""

import gc
import threading
from collections.abc import Callable
from typing import Any

import keras


def all_layers(model: keras.Layer) -> list[keras.Layer]:
    """The model and every layer in it, at any depth, once each."""
    return list(model._flatten_layers())


def layer_feeding(layer: keras.Layer, position: int) -> keras.Layer | None:
    """The layer behind one of this layer's inputs, if it is part of a graph."""
    if not layer._inbound_nodes:
        return None
    return layer._inbound_nodes[0].input_tensors[position]._keras_history.operation


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.losses: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:  # a copy of a layer starts with no losses
        return type(self), ()


class PenalizedLayer(keras.Layer):
    """A layer whose penalty counts once a step, however often and wherever it is called."""

    # Replicas run in threads that take turns at each synchronised BN. With Keras's single list
    # of losses, one replica would clear the other's penalty and halve its gradient.
    @property
    def _losses(self) -> list[Any]:
        return self.__dict__.setdefault("_thread_state", _PerThread()).losses

    @_losses.setter
    def _losses(self, losses: Any) -> None:
        self._losses[:] = losses

    @property
    def is_penalized(self) -> bool:
        raise NotImplementedError

    def add_penalty_once(self, penalty: Callable[[], Any]) -> None:
        """For `call`. It adds nothing unless `is_penalized`."""
        self.__dict__["_may_be_traced"] = True
        if self.is_penalized and not self._get_own_losses():
            self.add_loss(penalty())

    def retrace_compiled_steps(self) -> None:
        """Make `fit` and `evaluate` see a new penalty weight, which they hold as a constant.

        A variable would avoid that, but would become a part of every saved file. A layer does not
        know the models that it is in, so they are looked for among all objects.
        """
        if not self.__dict__.get("_may_be_traced"):
            return
        for model in (item for item in gc.get_objects() if issubclass(type(item), keras.Model)):
            steps = [s for s in ("train", "test") if vars(model).get(f"{s}_function") is not None]
            if steps and any(layer is self for layer in all_layers(model)):
                for step in steps:
                    setattr(model, f"{step}_function", None)  # JAX caches while the old one lives
                    getattr(model, f"make_{step}_function")()


class IndexedOptimizer(keras.optimizers.Optimizer):
    """An optimizer that can tell which of its variables `update_step` has been given."""

    def index_of(self, variable: Any) -> int:
        return self._get_variable_index(variable)


class CoupledDecayOptimizer(IndexedOptimizer):
    """An optimizer whose `update_step` applies the weight decay, in place of Keras's own."""

    def _apply_weight_decay(self, variables: list[keras.Variable]) -> None:
        pass

    def decay_of(self, variable: Any) -> float:
        return self.weight_decay if self.weight_decay and self._use_weight_decay(variable) else 0
