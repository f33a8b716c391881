"""What a model takes and what it gives. Every command asks here, and assumes nothing itself."""

import dataclasses
import math
from typing import Any, Literal

import keras
import numpy as np
from keras import ops

from keras_sharedbasis.config.settings import Pixels
from keras_sharedbasis.graph.signature_probes import Activation, last_activation, pixel_range
from keras_sharedbasis.graph.steps import Graph, as_functional, is_graph
from keras_sharedbasis.layers.classifier import read_metadata
from keras_sharedbasis.utils.errors import UserError

Shape = tuple[int | None, ...]

# A model is given (value - mean) / deviation, of values in 0..255. Caffe's channels are BGR.
NORMALIZATIONS: dict[Pixels, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "0..255": ((0.0,), (1.0,)),
    "0..1": ((0.0,), (255.0,)),
    "-1..1": ((127.5,), (127.5,)),
    "torch": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "caffe": ((103.939, 116.779, 123.68), (1.0, 1.0, 1.0)),
}
_LUMA = np.array([0.299, 0.587, 0.114], "float32")  # as Pillow turns colour to gray
_SMALLEST_PROBABILITY = 1e-30


@dataclasses.dataclass(frozen=True)
class Output:
    """One output of a model. Its shape leaves out the batch."""

    name: str
    shape: Shape
    activation: Activation

    @property
    def kind(self) -> Literal["classes", "binary", "labels", "map"]:
        """One class among several, one unit for two, any number of labels, or anything else."""
        if self.activation == "integers":  # a choice that the model has made, and not scores
            return "map"
        if None in self.shape or any(size != 1 for size in self.shape[:-1]):
            return "map"
        if self.units == 1:
            return "binary"
        return "labels" if self.activation == "sigmoid" else "classes"

    @property
    def units(self) -> int:
        return math.prod(size or 1 for size in self.shape[-1:])

    def logits(self, values: Any) -> Any:
        """The values with their softmax or sigmoid undone, in float32 and in the same shape."""
        values = ops.cast(values, "float32")
        if self.activation == "softmax":
            return _log(values)
        return _log(values) - _log(1 - values) if self.activation == "sigmoid" else values

    def class_logits(self, values: Any) -> Any:
        """`(batch, classes)`. One binary unit gives two classes, of which it scores the second."""
        logits = ops.reshape(self.logits(values), (-1, self.units))
        return ops.concatenate([ops.zeros_like(logits), logits], 1) if self.units == 1 else logits


def _log(probabilities: Any) -> Any:
    return ops.log(ops.maximum(probabilities, 0) + _SMALLEST_PROBABILITY)


@dataclasses.dataclass(frozen=True)
class Signature:
    """A model's one input and its outputs. It is plain data, which an exported file stores."""

    name: str
    shape: Shape  # of one input
    dtype: str
    outputs: tuple[Output, ...]  # in the order of `keras.tree.flatten`
    pixels: Pixels = "0..255"
    pixels_known: bool = True
    white_level: float | None = None
    crop_fraction: float = 1.0
    interpolation: str = "bilinear"
    class_names: tuple[str, ...] | None = None
    batch_size: int | None = None  # if it takes only one
    head: str | None = None  # the output that the user chose to name classes by

    @property
    def takes_photos(self) -> bool:
        return _side_axes(self.shape) is not None

    @property
    def size(self) -> tuple[int, int]:
        """The height and width to give photos. It refuses a model that cannot be given any."""
        height, width = (self.shape[axis] for axis in self._sides)
        if height is None or width is None:
            raise UserError(f'Model "{self.name}" takes any size. Choose one with --image-size.')
        return height, width

    @property
    def channels(self) -> int:
        return math.prod(n or 1 for axis, n in enumerate(self.shape) if axis not in self._sides)

    @property
    def _sides(self) -> tuple[int, int]:
        if (axes := _side_axes(self.shape)) is None:
            raise UserError(
                f'Model "{self.name}" takes inputs of shape {self.shape}, which are not gray or '
                "RGB images. Give it arrays, from Python."
            )
        return axes

    @property
    def pixels_notice(self) -> str | None:
        """What to tell the user, if the range is only assumed."""
        if self.pixels_known or not self.takes_photos:
            return None
        return (
            f'Model "{self.name}" does not show what range of pixels it takes: assuming 0..255. '
            "If it was trained on another, add --pixels 0..1, -1..1, torch or caffe."
        )

    def prepare(self, photos: Any) -> Any:
        """What the model takes, from a batch of uint8 RGB images. It can be traced."""
        x = ops.cast(photos, "float32")
        if self.channels == 1:
            x = ops.round(ops.sum(x * _LUMA, axis=-1, keepdims=True))
        if self.pixels == "caffe":
            x = ops.flip(x, axis=-1)
        if self.pixels != "0..255":
            mean, deviation = (np.array(v, "float32") for v in NORMALIZATIONS[self.pixels])
            x = (x - mean) / deviation
        if len(self.shape) == 2:
            x = x[..., 0]
        elif self._sides == (1, 2):
            x = ops.transpose(x, (0, 3, 1, 2))
        return ops.cast(x, self.dtype)

    @property
    def class_output(self) -> Output | None:
        """The output that names an image's class, if just one can be meant."""
        vectors = [output for output in self.outputs if output.kind != "map"]
        if self.head is not None:
            vectors = [output for output in vectors if output.name == self.head]
        if len(vectors) > 1:
            vectors = [v for v in vectors if v.activation in ("softmax", "log_softmax")]
        return vectors[0] if len(vectors) == 1 else None

    def require_class_output(self) -> Output:
        if self.class_output is None:
            gives = ", ".join(f'"{output.name}" of shape {output.shape}' for output in self.outputs)
            raise UserError(
                f'Model "{self.name}" gives {gives}. Give a classifier: a model with one output '
                "that scores the classes."
            )
        return self.class_output

    @property
    def classes(self) -> tuple[str, ...]:
        """The names that the model carries, or else the numbers of its classes."""
        count = max(self.require_class_output().units, 2)
        return self.class_names or tuple(map(str, range(count)))

    def class_logits(self, outputs: Any) -> Any:
        """`(batch, classes)` in float32, from all that the model returns. It can be traced."""
        output = self.require_class_output()
        return output.class_logits(keras.tree.flatten(outputs)[self.outputs.index(output)])


def signature_of(
    model: keras.Model, pixels: Pixels | None = None, image_size: int | None = None
) -> Signature:
    """Read a model's signature. It runs a few layers, so call it outside any traced function.

    Args:
        model: A model with one input.
        pixels: The range that it takes, in place of what is saved with it or worked out.
        image_size: The side of its images, in place of its own.
    """
    model = as_functional(model)
    if len(model.inputs) != 1:
        raise UserError(f'Model "{model.name}" has {len(model.inputs)} inputs. Give it one.')
    graph, notes = Graph(model), read_metadata(model)
    shape, dtype = tuple(model.inputs[0].shape[1:]), model.inputs[0].dtype
    values = keras.tree.flatten(graph.outputs)
    outputs = tuple(
        Output(name, tuple(value.shape[1:]), last_activation(value))
        for name, value in zip(_output_names(model, graph), values, strict=True)
    )
    saved_pixels, names = notes.pop("pixels", None), notes.pop("class_names", None)
    pixels = pixels or saved_pixels or pixel_range(graph)
    signature = Signature(
        model.name,
        resized_shape(shape, image_size) if image_size else shape,
        dtype,
        outputs,
        pixels or "0..255",
        pixels_known=pixels is not None,
        batch_size=model.inputs[0].shape[0],
        **notes,
    )
    check_pixels(signature)
    # A model that is built on one of ours holds its notes, but may score other classes.
    scores = signature.class_output
    if names and scores and len(names) in (scores.units, max(scores.units, 2)):
        return dataclasses.replace(signature, class_names=tuple(names))
    return signature


def run_model(model: Any, inputs: Any) -> Any:
    """Call a model for inference, also if it wants its one input in a dictionary."""
    if is_graph(model) and isinstance(getattr(model, "input", None), dict):
        inputs = dict.fromkeys(model.input, inputs)
    return model(inputs, training=False)


def resized_shape(shape: Shape, image_size: int) -> Shape:
    if (sides := _side_axes(shape)) is None:
        raise UserError(f"An input of shape {shape} is not an image. Leave out --image-size.")
    return tuple(image_size if axis in sides else size for axis, size in enumerate(shape))


def _side_axes(shape: Shape) -> tuple[int, int] | None:
    """Where an image's height and width are. None if this is no gray or RGB image."""
    if len(shape) == 2 or (len(shape) == 3 and shape[2] in (1, 3)):
        return 0, 1
    return (1, 2) if len(shape) == 3 and shape[0] in (1, 3) else None


def check_pixels(signature: Signature) -> None:
    name, pixels = signature.name, signature.pixels
    if pixels not in NORMALIZATIONS:
        raise UserError(f"pixels must be one of {', '.join(NORMALIZATIONS)}, not {pixels!r}.")
    if pixels != "0..255" and "float" not in signature.dtype:
        raise UserError(f'Model "{name}" takes {signature.dtype}, so its pixels are not {pixels}.')
    if pixels in ("torch", "caffe") and signature.takes_photos and signature.channels == 1:
        raise UserError(f'Model "{name}" takes gray images, and {pixels} pixels are in colour.')


def _output_names(model: keras.Model, graph: Graph) -> list[str]:
    """The keys of a dictionary of outputs, or else the names of the layers that give them."""
    paths = [path for path, _ in keras.tree.flatten_with_path(graph.outputs)]
    layer_names = getattr(model, "output_names", None) or [model.layers[-1].name]
    names = [
        "_".join(map(str, path)) if any(isinstance(key, str) for key in path) else layer_name
        for path, layer_name in zip(paths, layer_names, strict=True)
    ]
    return [f"{name}_{n}" if names.count(name) > 1 else name for n, name in enumerate(names)]
