"""The blocks of three convolutions that bottleneck ResNets, ResNeXt and MobileNetV2 are made of."""

import dataclasses
from typing import Any

import keras
from keras import KerasTensor

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.private_api import layer_feeding

# With a kernel of zeros, channel attention lets through half of every channel.
IDLE_GATE = 0.5


@dataclasses.dataclass(frozen=True)
class Block:
    """One block's layers, by their names within it: `conv1`, `bn1`, and so on."""

    number: int  # in its stage, from 1
    layers: dict[str, Any]

    def __getitem__(self, part: str) -> Any:
        return self.layers[part]

    def basis(self, part: str) -> SharedBasis | None:
        """The basis that is this convolution's whole kernel, if it is shared."""
        layer: Any = self.layers.get(part)
        return layer_feeding(layer, 1) if isinstance(layer, CoefficientConv) else None

    def kernel(self, part: str) -> keras.Variable:
        return (self.basis(part) or self[part]).kernel

    @property
    def is_shared(self) -> bool:
        """Whether it has a basis, or unique filters in place of one."""
        return "unique" in self.layers or any(self.basis(f"conv{n}") for n in (1, 2, 3))

    @property
    def borrows_kernels(self) -> bool:
        """A stage's first block is ordinary, and its second gives the others their kernels."""
        return self.is_shared and self.number > 2

    @property
    def input(self) -> KerasTensor:
        return keras.tree.flatten(self["conv1"].input)[0]

    @property
    def shortcut(self) -> KerasTensor | None:
        return None if self._addition is None else self._addition.input[1]

    @property
    def sum(self) -> KerasTensor:
        """The branch plus any shortcut, before any ReLU."""
        return (self._addition or self["bn3"]).output

    @property
    def output(self) -> KerasTensor:
        return self.layers.get("out", self["bn3"]).output

    @property
    def _addition(self) -> keras.layers.Add | None:
        return next((a for a in self.layers.values() if isinstance(a, keras.layers.Add)), None)


def stages_of(model: keras.Model, name: str) -> list[list[Block]]:
    """The blocks of each stage, for a model of the same family as the preset `name`."""

    def block(stage: int, number: int) -> Block:
        prefix = f"stage{stage}_block{number}_"
        inside = (layer for layer in model.layers if layer.name.startswith(prefix))
        return Block(number, {layer.name.removeprefix(prefix): layer for layer in inside})

    return [
        [block(stage, number) for number in range(1, depth + 1)]
        for stage, depth in enumerate(parse_name(name).family.depths, 1)
    ]
