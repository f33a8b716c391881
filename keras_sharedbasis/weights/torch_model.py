"""A whole model from a PyTorch checkpoint: its weights, its classes and how it sees photos."""

from typing import Any

import keras

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.weight_sources import Weights
from keras_sharedbasis.data.class_names import presumed_names
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights import hub
from keras_sharedbasis.weights.checkpoint import read_state_dict
from keras_sharedbasis.weights.loading import load_torch_weights, torch_keys_of


class Checkpoint:
    def __init__(self, name: str | None, weights: Weights) -> None:
        self.card = hub.read_card(weights, name) if isinstance(weights, str) else None
        if (name := self.card.model if self.card else name) is None:
            raise UserError(f'Say which network "{weights}" fits, with --model.')
        self.model_name, self._source = name, weights
        self._state = read_state_dict(weights)
        architecture = parse_name(self.model_name)
        head = self._state.get(f"{torch_keys_of(architecture)['classifier']}.weight")
        self.classes = len(head) if head is not None and head.ndim == 2 else None
        self.class_names = presumed_names(architecture.family.protocol, self.classes or 0)
        if self.card and len(self.card.class_names or ()) == self.classes:
            self.class_names = self.card.class_names

    def fill(self, model: keras.Model, with_head: bool = True) -> None:
        try:
            load_torch_weights(model, self._state, skip_head=not with_head)
        except UserError as error:
            raise UserError(f'"{self._source}": {error}') from None
        head: Any = next((layer for layer in model.layers if layer.name == "classifier"), None)
        if head is not None and with_head:
            head.class_names = self.class_names
        if head is not None and self.card:
            head.crop_fraction = self.card.crop_fraction
            head.interpolation = self.card.interpolation


def load_checkpoint_model(
    name: str | None, weights: Weights, image_size: int | None = None
) -> keras.Model:
    """Build the network and fill it, with the checkpoint's own head."""
    checkpoint = Checkpoint(name, weights)
    shape = (image_size, image_size, 3) if image_size else None
    model = build_network(checkpoint.model_name, checkpoint.classes, shape)
    checkpoint.fill(model)
    return model
