"""What a model takes and what it gives. Every command asks here, and assumes nothing itself."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, get_args

import keras
import numpy as np
from keras import ops

from keras_sharedbasis.config.metadata import Metadata, Pixels, Predicts, Preprocessing
from keras_sharedbasis.graph.signature_outputs import Output as Output
from keras_sharedbasis.graph.signature_outputs import Shape as Shape
from keras_sharedbasis.graph.signature_probes import last_activation, pixel_range
from keras_sharedbasis.graph.steps import Graph, as_functional, is_graph
from keras_sharedbasis.kernels.geometry import Tensor
from keras_sharedbasis.layers.classifier import metadata_of
from keras_sharedbasis.utils.errors import UserError

# A model is given (value - mean) / deviation, of values in 0..255. Caffe's channels are BGR.
NORMALIZATIONS: dict[Pixels, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "0..255": ((0.0,), (1.0,)),
    "0..1": ((0.0,), (255.0,)),
    "-1..1": ((127.5,), (127.5,)),
    "torch": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "caffe": ((103.939, 116.779, 123.68), (1.0, 1.0, 1.0)),
}
_LUMA = np.array([0.299, 0.587, 0.114], "float32")  # as Pillow turns colour to gray


@dataclasses.dataclass(frozen=True)
class Signature:
    """A model's one input and its outputs. It is plain data, which an exported file stores.

    Our models declare most of it, in their `Metadata`. `signature_of` probes others for it.
    """

    name: str
    shape: Shape  # of one input
    dtype: str
    outputs: tuple[Output, ...]  # in the order of `keras.tree.flatten`
    pixels: Pixels = "0..255"
    pixels_known: bool = True
    preprocessing: Preprocessing = Preprocessing()
    class_names: tuple[str, ...] | None = None
    batch_size: int | None = None  # if it takes only one
    head: str | None = None  # the output that the user chose to name classes by

    def stating(self, **stated: Any) -> "Signature":
        """A copy in which what is stated replaces what was saved or assumed.

        Args:
            **stated: Fields of `Metadata` or of `Preprocessing`. None states nothing.

        Raises:
            UserError: If the model's shapes or types rule a statement out.
        """
        own = Metadata(preprocessing=self.preprocessing)
        new = own.replace(**{key: value for key, value in stated.items() if value is not None})
        signature = dataclasses.replace(
            self,
            outputs=self._outputs_that(new.predicts) if new.predicts else self.outputs,
            pixels=new.pixels or self.pixels,
            pixels_known=self.pixels_known or new.pixels is not None,
            preprocessing=new.preprocessing,
            head=new.head or self.head,
        )
        check_pixels(signature)
        if _name_of(signature.class_output) != _name_of(self.class_output):
            signature = dataclasses.replace(signature, class_names=None)
        return _with_names(signature, new.class_names or ())

    def _outputs_that(self, predicts: Predicts) -> tuple[Output, ...]:
        """Among several outputs, a statement is about those that are in doubt."""
        possible = [output for output in self.outputs if output.can_be(predicts)]
        if not possible:
            raise UserError(
                f'Model "{self.name}" gives {self._described_outputs}, which cannot be a '
                f"{predicts}. Leave out --predicts."
            )
        if len(self.outputs) > 1:
            possible = [output for output in possible if output.is_assumed]
        return tuple(
            dataclasses.replace(output, stated=predicts) if output in possible else output
            for output in self.outputs
        )

    def to_json(self) -> str:
        """The text that an exported file stores."""
        fields = dataclasses.asdict(self)
        preprocessing = fields.pop("preprocessing")
        return json.dumps(fields | preprocessing, separators=(",", ":"), default=float)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Signature":
        """Read what `to_json` wrote, in any release. Keys of later ones are passed over."""
        stored = json.loads(text)
        metadata = Metadata.from_config(stored)
        outputs = tuple(
            Output(one["name"], tuple(one["shape"]), one["activation"], one.get("stated"))
            for one in stored["outputs"]
        )
        plain = ("pixels", "pixels_known", "batch_size", "head")
        signature = cls(
            stored["name"],
            tuple(stored["shape"]),
            stored["dtype"],
            outputs,
            preprocessing=metadata.preprocessing,
            class_names=metadata.class_names,
            **{key: stored[key] for key in plain if key in stored},
        )
        return _with_names(signature, metadata.class_names or ())

    @property
    def white_level(self) -> float | None:
        return self.preprocessing.white_level

    @property
    def crop_fraction(self) -> float:
        return self.preprocessing.crop_fraction

    @property
    def interpolation(self) -> str:
        return self.preprocessing.interpolation

    @property
    def has_image_shape(self) -> bool:
        return _side_axes(self.shape) is not None

    @property
    def size(self) -> tuple[int, int]:
        """The height and width to give images. It refuses a model that cannot be given any."""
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
        if self.pixels_known or not self.has_image_shape:
            return None
        return (
            f'Model "{self.name}" does not show what range of pixels it takes: assuming 0..255. '
            "If it was trained on another, add --pixels 0..1, -1..1, torch or caffe."
        )

    @property
    def predicts_notice(self) -> str | None:
        """What to tell the user, if the meaning of an output is only assumed."""
        return self.predicts_notice_for(self.outputs)

    def predicts_notice_for(self, outputs: Sequence[Output]) -> str | None:
        assumed = [output for output in outputs if output.is_assumed]
        if not assumed:
            return None
        guesses = ", ".join(f'"{output.name}" is a {output.predicts}' for output in assumed)
        choices = [
            choice
            for choice in get_args(Predicts)
            if any(output.can_be(choice) for output in assumed)
        ]
        return (
            f'Model "{self.name}" does not show what it predicts: assuming that {guesses}. '
            f"Say which with --predicts {' or '.join(choices)}."
        )

    def prepare(self, images: Tensor) -> Tensor:
        """What the model takes, from a batch of uint8 RGB images. It can be traced."""
        x = ops.cast(images, "float32")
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
            raise UserError(
                f'Model "{self.name}" gives {self._described_outputs}. Give a classifier: a model '
                "with one output that scores the classes."
            )
        return self.class_output

    @property
    def _described_outputs(self) -> str:
        def describe(output: Output) -> str:
            meaning = f" (a {output.stated})" if output.stated in ("value", "mask") else ""
            return f'"{output.name}" of shape {output.shape}{meaning}'

        return ", ".join(map(describe, self.outputs))

    @property
    def classes(self) -> tuple[str, ...]:
        """The names that the model carries, or else the numbers of its classes."""
        count = max(self.require_class_output().units, 2)
        return self.class_names or tuple(map(str, range(count)))

    def class_logits(self, outputs: Any) -> Tensor:
        """`(batch, classes)` in float32, from all that the model returns. It can be traced."""
        output = self.require_class_output()
        return output.class_logits(keras.tree.flatten(outputs)[self.outputs.index(output)])


def signature_of(
    model: keras.Model, pixels: Pixels | None = None, image_size: int | None = None
) -> Signature:
    """Read a model's signature. It runs a few layers, so call it outside any traced function.

    Args:
        model: A model with one input, or one that declares its `signature`, as detectors do.
        pixels: The range that it takes, in place of what is saved with it or worked out.
        image_size: The side of its images, in place of its own.

    Returns:
        What the model declares, with the rest worked out from its first and last layers.

    Raises:
        UserError: If it has several inputs, or cannot take those pixels.
    """
    signature = getattr(model, "signature", None)
    if not isinstance(signature, Signature):
        signature = _probe(as_functional(model), pixels)
    if image_size:
        signature = dataclasses.replace(signature, shape=resized_shape(signature.shape, image_size))
    return signature.stating(pixels=pixels)


def _probe(model: keras.Model, pixels: Pixels | None) -> Signature:
    if len(model.inputs) != 1:
        raise UserError(f'Model "{model.name}" has {len(model.inputs)} inputs. Give it one.')
    graph, metadata = Graph(model), metadata_of(model)
    values = keras.tree.flatten(graph.outputs)
    outputs = tuple(
        Output(name, tuple(value.shape[1:]), last_activation(value))
        for name, value in zip(_output_names(model, graph), values, strict=True)
    )
    (images,) = model.inputs
    signature = Signature(
        model.name,
        tuple(images.shape[1:]),
        images.dtype,
        outputs,
        pixels_known=False,
        batch_size=images.shape[0],
    )
    # A model that is built on another holds its metadata, but may give something else.
    predicts = metadata.predicts
    if predicts and not any(output.can_be(predicts) for output in outputs):
        predicts = None
    return signature.stating(
        pixels=pixels or metadata.pixels or pixel_range(graph),
        predicts=predicts,
        head=metadata.head if metadata.head in [output.name for output in outputs] else None,
        preprocessing=metadata.preprocessing,
        class_names=metadata.class_names,
    )


def _name_of(output: Output | None) -> str | None:
    return output.name if output else None


def _with_names(signature: Signature, names: Sequence[str]) -> Signature:
    """A model that is built on one of ours holds its names, but may score other classes."""
    scores = signature.class_output
    if not (scores and len(names) in (scores.units, max(scores.units, 2))):
        return signature
    outputs = tuple(
        dataclasses.replace(output, stated="class") if output is scores else output
        for output in signature.outputs
    )
    return dataclasses.replace(signature, outputs=outputs, class_names=tuple(names))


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
    if pixels in ("torch", "caffe") and signature.has_image_shape and signature.channels == 1:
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
