"""A whole model from a PyTorch checkpoint: its weights, its classes and how it sees images."""

from typing import Any

import keras

from keras_sharedbasis.config.metadata import Metadata
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.weight_sources import Weights
from keras_sharedbasis.data.class_names import presumed_names
from keras_sharedbasis.graph.signature_edits import with_metadata
from keras_sharedbasis.layers.classifier import find_classifier
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.utils.errors import UserError
from keras_sharedbasis.weights import hub
from keras_sharedbasis.weights.checkpoint import read_state_dict
from keras_sharedbasis.weights.loading import load_torch_weights, torch_keys_of


class Checkpoint:
    """The weights of a named network, and the `metadata` that is known or presumed of them.

    Its `input_shape` is that of `image_size`, or else the hub's, or None for the network's own.
    """

    def __init__(self, name: str | None, weights: Weights, image_size: int | None = None) -> None:
        self.metadata = Metadata()
        self.input_shape: Any = (image_size, image_size, 3) if image_size else None
        if isinstance(weights, str):
            name, declared = hub.read_config(weights, name, image_size)
            self.metadata = Metadata(declared.class_names, preprocessing=declared.preprocessing)
            self.input_shape = declared.shape
        if name is None:
            raise UserError(f'Say which network "{weights}" fits, with --model.')
        self.model_name, self._source = name, weights
        self._state = read_state_dict(weights)
        architecture = parse_name(self.model_name)
        head = self._state.get(f"{torch_keys_of(architecture)['classifier']}.weight")
        self.classes = len(head) if head is not None and head.ndim == 2 else None
        if len(self.metadata.class_names or ()) != self.classes:
            names = presumed_names(architecture.family.protocol, self.classes or 0)
            self.metadata = self.metadata.replace(class_names=names)

    def fill(self, model: keras.Model, with_head: bool = True) -> None:
        try:
            load_torch_weights(model, self._state, skip_head=not with_head)
        except UserError as error:
            raise UserError(f'"{self._source}": {error}') from None
        if find_classifier(model) is None:
            return
        if self.metadata.preprocessing.resize:
            with_metadata(model, preprocessing=self.metadata.preprocessing)
        elif self.metadata.class_names:  # the paper's data sets, and so its centre crop
            with_metadata(model, resize="crop")
        if with_head:
            with_metadata(model, class_names=self.metadata.class_names)


def load_checkpoint_model(
    name: str | None, weights: Weights, image_size: int | None = None
) -> keras.Model:
    """Build the network and fill it, with the checkpoint's own head."""
    checkpoint = Checkpoint(name, weights, image_size)
    model = build_network(checkpoint.model_name, checkpoint.classes, checkpoint.input_shape)
    checkpoint.fill(model)
    return model
