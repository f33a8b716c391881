"""Replacing layers inside a user's block, whose own code still runs around them."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.graph.chain import deserialize_built, providing_bases
from keras_sharedbasis.graph.cloning import Cloner
from keras_sharedbasis.graph.paths import layers_by_path
from keras_sharedbasis.graph.private_api import freeze_alone, inner_layers, keeping_masks
from keras_sharedbasis.graph.tensor_float import without_tensor_float32
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.utils.errors import UserError, first_line

Edit = Sequence[tuple[keras.Layer, keras.Layer]]  # pairs of an old layer and its replacement

_TOLERANCE = 1e-4  # of the largest output


@serializable
class PatchedBlock(keras.Layer):
    """A block with some of the layers inside it replaced.

    The block's constructor makes the old layers, so the block cannot be saved as it now is. What
    is saved is the old block's config and the replacements, which are put in again on loading.

    Args:
        block: The block, which is not changed. Its other layers and its weights are used here too.
        replacements: The new layers, by the paths of the old ones in `layers_by_path(block)`.

    Call arguments:
        shared_bases: The kernel of each basis that the replacements read, by its name. The other
            arguments are the block's.
    """

    def __init__(
        self, block: keras.Layer, replacements: Mapping[str, keras.Layer], **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        by_path = layers_by_path(block)
        pairs = [(by_path[path], new) for path, new in replacements.items()]
        replaced = {id(old) for old, _ in pairs}
        unaffected = [
            (layer, layer)
            for layer in inner_layers(block)
            if not any(id(part) in replaced for part in (layer, *inner_layers(layer)))
        ]
        self.block = Cloner(share_weights=True, substitutes=unaffected + pairs)(block)
        # Text alone: Keras would save the weights of any layer that is held here.
        self._old_config, self._why_unsaveable = _config_as_text(block)
        self._old_classes = json.dumps({path: type(a).__name__ for path, a in by_path.items()})
        self._replaced_paths = list(replacements)
        self._call_spec = "null"
        self.supports_masking = block.supports_masking
        self.built = True

    def call(self, *args: Any, shared_bases: Any = None, **kwargs: Any) -> Any:
        with providing_bases(shared_bases):
            return self.block(*args, **kwargs)

    def compute_output_spec(self, *args: Any, shared_bases: Any = None, **kwargs: Any) -> Any:
        self._call_spec = _call_spec_as_text(args, kwargs)
        kernels = {name: np.zeros(k.shape, k.dtype) for name, k in (shared_bases or {}).items()}
        with providing_bases(kernels):
            return self.block(*args, **kwargs)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> None:
        """The block's outputs come with the masks that it gave them."""

    def get_config(self) -> dict[str, Any]:
        if self._why_unsaveable:
            raise UserError(
                f'Block "{self.name}" cannot be saved ({self._why_unsaveable}). '
                "Give its class a get_config(), and convert the model again."
            )
        parts = self._parts()
        return {
            **super().get_config(),
            "block": json.loads(self._old_config),
            "call": json.loads(self._call_spec),
            "classes": json.loads(self._old_classes),
            "replacements": [
                [path, keras.saving.serialize_keras_object(parts[path])]
                for path in self._replaced_paths
            ],
            "states": {path: [a.trainable, a.dtype_policy.name] for path, a in parts.items()},
        }

    def _parts(self) -> dict[str, keras.Layer]:
        return {"": self.block, **layers_by_path(self.block)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "PatchedBlock":
        config = dict(config)
        block = deserialize_built(config.pop("block"))
        if call := config.pop("call", None):  # a block may make its layers at its first call
            args, kwargs = keras.saving.deserialize_keras_object(call)
            block(*args, **kwargs)
        classes, states = config.pop("classes"), config.pop("states")
        # Format 2 numbered the layers, in the order in which Keras tracks them.
        is_numbered = isinstance(classes, list)
        if not (_has_in_order(block, classes) if is_numbered else _has_at_paths(block, classes)):
            raise UserError(
                f'Block "{config["name"]}" was converted with other layers than its class '
                f"{type(block).__name__} now makes. Load it with the class as it was, whose "
                "get_config() must hold every argument."
            )
        replacements = {}
        for place, new in config.pop("replacements"):
            path = _path_of(block, inner_layers(block)[place]) if is_numbered else place
            replacements[path] = deserialize_built(new)
        patched = cls(block, replacements, **config)
        if is_numbered:
            stated = list(zip((patched.block, *inner_layers(patched.block)), states, strict=True))
        else:
            stated = [(a, states[path]) for path, a in patched._parts().items() if path in states]
        for layer, (is_trainable, policy) in stated:
            freeze_alone(layer, not is_trainable)
            layer.dtype_policy = policy
        return patched


def _has_in_order(block: keras.Layer, classes: list[str]) -> bool:
    return [type(layer).__name__ for layer in inner_layers(block)] == classes


def _has_at_paths(block: keras.Layer, classes: dict[str, str]) -> bool:
    now = {path: type(layer).__name__ for path, layer in layers_by_path(block).items()}
    return classes.items() <= now.items()


def _path_of(block: keras.Layer, layer: keras.Layer) -> str:
    for path, found in layers_by_path(block).items():
        if found is layer:
            return path
    raise UserError(f'Block "{block.name}" holds layer "{layer.name}" in no attribute.')


def _config_as_text(saved: object) -> tuple[str, str]:
    """The config, or else why there is none. A model that is never saved needs none."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return json.dumps(keras.saving.serialize_keras_object(saved)), ""
    except Exception as error:  # from the user's own get_config
        return "", first_line(error)


def _call_spec_as_text(args: Any, kwargs: dict[str, Any]) -> str:
    """The arguments of a symbolic call, without their places in the graph."""

    def unattached(leaf: Any) -> Any:
        is_tensor = isinstance(leaf, keras.KerasTensor)
        return keras.KerasTensor(leaf.shape, leaf.dtype) if is_tensor else leaf

    call = keras.tree.map_structure(unattached, [list(args), kwargs])
    return _config_as_text(call)[0] or "null"


def patch(block: keras.Layer, edit: Edit, name: str | None = None) -> PatchedBlock:
    """`block`, with the first layer of each pair replaced by the second."""
    replacements = {_path_of(block, old): new for old, new in edit}
    options = {"name": name or block.name, "trainable": block.trainable}
    return PatchedBlock(block, replacements, dtype=block.dtype_policy, **options)


@without_tensor_float32()
def safe_edits(
    block: keras.Layer, edits: Sequence[Edit], args: Any, kwargs: dict[str, Any]
) -> list[int]:
    """The indices of the edits that together leave the block's outputs as they are.

    The block's code may read a layer's kernel, or use its output twice, and only a run shows it.
    """

    def outputs_of(layer: keras.Layer) -> list[np.ndarray]:
        with keeping_masks((args, kwargs)):
            outputs = keras.tree.flatten(layer(*args, **kwargs))
        return [keras.ops.convert_to_numpy(y).astype("float64") for y in outputs]

    expected = outputs_of(block)

    def keeps_outputs(chosen: Sequence[int]) -> bool:
        try:
            patched = patch(block, [pair for index in chosen for pair in edits[index]])
            results = outputs_of(patched)
        except Exception:  # from the user's own code
            return False
        return all(
            new.shape == old.shape and np.abs(new - old).max() <= _TOLERANCE * np.abs(old).max()
            for new, old in zip(results, expected, strict=True)
        )

    def add(kept: list[int], rest: list[int]) -> list[int]:
        if not rest or keeps_outputs(kept + rest):
            return kept + rest
        half = len(rest) // 2
        return add(add(kept, rest[:half]), rest[half:]) if half else kept

    return add([], list(range(len(edits))))
