"""An exported file in its runtime, in terms that suit every format."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_sharedbasis.deploy.serving import Runner
from keras_sharedbasis.graph.signature import Output, Shape, Signature
from keras_sharedbasis.graph.signature_probes import Activation

# The mean and the deviation, for one channel or each, that turn 0..255 into a file's real values.
Normalization = tuple[np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class TensorInfo:
    """The input or an output of a file.

    Attributes:
        name: Its name in the file's signature.
        dtype: Its type in the file.
        shape: With the batch. None is any size.
        scale: If it is quantised, its real values are `scale * (integer - zero_point)`.
        zero_point: The integer that stands for 0.
    """

    name: str
    dtype: str
    shape: Shape
    scale: float | None = None
    zero_point: int | None = None

    def __str__(self) -> str:
        text = f'"{self.name}": {self.dtype} {self.shape}'
        if self.scale is None:
            return text
        return f"{text}, scale {self.scale:.8g}, zero point {self.zero_point}"

    @property
    def real_dtype(self) -> str:
        """The type of the values that it stands for."""
        return "float32" if self.scale or "float" in self.dtype else self.dtype

    def from_real(self, values: np.ndarray) -> np.ndarray:
        if self.scale:
            limits = np.iinfo(self.dtype)
            values = np.round(values / np.float32(self.scale) + self.zero_point)
            values = values.clip(limits.min, limits.max)
        return values.astype(self.dtype, copy=False)

    def to_real(self, values: np.ndarray) -> np.ndarray:
        return (values.astype("float32") - self.zero_point) * self.scale if self.scale else values


@dataclasses.dataclass(frozen=True)
class LoadedFile:
    """Calling it runs the file on real values.

    Attributes:
        input: Its one input.
        outputs: In the order of the file, and of what a call returns.
        signature: The one that it stores, or else what its graph and its labels show.
        is_presumed: Whether it stores none.
        normalization: What another converter's metadata asks for.
    """

    run: Runner
    input: TensorInfo
    outputs: tuple[TensorInfo, ...]
    signature: Signature
    is_presumed: bool = False
    normalization: Normalization | None = None

    def __call__(self, inputs: np.ndarray) -> list[np.ndarray]:
        results = self.run(self.input.from_real(inputs))
        return [info.to_real(result) for info, result in zip(self.outputs, results, strict=True)]


def only_input(inputs: Sequence[TensorInfo]) -> TensorInfo:
    if len(inputs) != 1:
        raise ValueError(f"it has {len(inputs)} inputs, and only one can be given")
    return inputs[0]


def presumed_signature(
    path: Path,
    given: TensorInfo,
    outputs: Sequence[TensorInfo],
    activations: Sequence[Activation],
    class_names: Sequence[str] | None,
) -> Signature:
    """For a file that stores none. `activations` are what its last operations show."""
    described = tuple(
        Output(info.name, info.shape[1:], last if info.real_dtype == "float32" else "integers")
        for info, last in zip(outputs, activations, strict=True)
    )
    signature = Signature(str(path), given.shape[1:], given.dtype, described, pixels_known=False)
    return signature.stating(class_names=class_names)
