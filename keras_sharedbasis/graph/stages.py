"""Reading the stages that one of our networks states."""

import re

import keras

from keras_sharedbasis.graph import private_api
from keras_sharedbasis.layers.network_input import NetworkInput


def input_scaling(model: keras.Model) -> keras.layers.Rescaling | None:
    """The layer in which a network from `create_model` normalises pixels. None for any other."""
    for layer in model.layers:
        is_of_earlier_release = type(layer) is keras.layers.Rescaling and layer.name == "normalize"
        if isinstance(layer, NetworkInput) or is_of_earlier_release:
            return layer
    return None


def stage_outputs(model: keras.Model) -> dict[str, keras.KerasTensor]:
    """Each stage's last feature map, as `{"stage1": ...}`. Empty if the model states no stages.

    A stage whose last layer is gone, because `fuse` folded it or the model was cut, is left out.
    """
    if not private_api.is_graph(model):
        return {}
    stated = getattr(input_scaling(model), "stage_ends", ())
    ends = dict(enumerate(stated, 1)) or _ends_in_earlier_releases(model)
    outputs = {call.operation.name: call.outputs[0] for call in private_api.calls(model)}
    return {f"stage{number}": outputs[end] for number, end in ends.items() if end in outputs}


def _ends_in_earlier_releases(model: keras.Model) -> dict[int, str]:
    """Up to release 0.2, the names of the layers were a saved model's only record of its stages."""
    matches = (re.fullmatch(r"stage(\d+)_block\d+_(out|bn3)", layer.name) for layer in model.layers)
    # Layers are listed in running order, so each stage's last one wins.
    return {int(match[1]): match[0] for match in matches if match}
