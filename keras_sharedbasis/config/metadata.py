"""The part of a model's `Signature` that its layers cannot show, and that is saved with it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, Self

Pixels = Literal["0..255", "0..1", "-1..1", "torch", "caffe"]
Resize = Literal["crop", "squeeze"]
Predicts = Literal["class", "value", "mask"]


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """How an image file becomes 8-bit pixels of a model's size.

    Attributes:
        crop_fraction: The fraction of the image's short side that the model sees.
        interpolation: `"bilinear"` or `"bicubic"`.
        white_level: The stored value that is white, in images of more than 8 bits.
        resize: `"crop"` cuts out the centre, and `"squeeze"` fits the whole image in, whatever
            its shape. None means that nobody has said, and that cropping is assumed.
    """

    crop_fraction: float = 1.0
    interpolation: str = "bilinear"
    white_level: float | None = None
    resize: Resize | None = None

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed. A squeezed image is seen whole."""
        if changes.get("resize") == "squeeze":
            changes["crop_fraction"] = 1.0
        return dataclasses.replace(self, **changes)


_PREPROCESSING_KEYS = tuple(field.name for field in dataclasses.fields(Preprocessing))
METADATA_KEYS = ("class_names", "pixels", "predicts", "head", *_PREPROCESSING_KEYS)


@dataclasses.dataclass(frozen=True)
class Metadata:
    """What a model declares, or its user states. None means that nobody has said.

    Attributes:
        class_names: The names of its classes, in the order of its scores.
        pixels: The range of values that it takes.
        predicts: What its outputs are.
        head: The output that scores the classes, where several could.
        preprocessing: How images are read and resized for it.
    """

    class_names: tuple[str, ...] | None = None
    pixels: Pixels | None = None
    predicts: Predicts | None = None
    head: str | None = None
    preprocessing: Preprocessing = Preprocessing()

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed, which may be fields of its `preprocessing`."""
        inner = {key: changes.pop(key) for key in _PREPROCESSING_KEYS if key in changes}
        changes["preprocessing"] = changes.get("preprocessing", self.preprocessing).replace(**inner)
        if "class_names" in changes:
            names = changes["class_names"]
            changes["class_names"] = None if names is None else tuple(names) or None
        return dataclasses.replace(self, **changes)

    def to_config(self) -> dict[str, Any]:
        """The flat keys under which `.keras` files and exported files store it."""
        return {
            "class_names": list(self.class_names) if self.class_names else None,
            "pixels": self.pixels,
            "predicts": self.predicts,
            "head": self.head,
            **dataclasses.asdict(self.preprocessing),
        }

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read what `to_config` gave, in any release. Other keys are passed over."""
        stored = {key: config[key] for key in METADATA_KEYS if key in config}
        # Earlier releases always cropped, and named the classes of the models that they trained.
        stored.setdefault("resize", "crop" if stored.get("class_names") else None)
        return cls().replace(**stored)
