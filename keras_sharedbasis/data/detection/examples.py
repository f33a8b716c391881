"""Scaling images and their objects for a detector, and its answers back to the images."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from keras_sharedbasis.data.detection import masks
from keras_sharedbasis.data.detection.detection_set import Annotations, DetectionSet
from keras_sharedbasis.data.images.decoding import Encoded
from keras_sharedbasis.data.images.transforms import least_size_to_scale, mirror
from keras_sharedbasis.data.pipeline.examples import Example, Examples, Field
from keras_sharedbasis.utils.errors import UserError, some_of

_LONG_SIDE = 1333 / 800  # at most, as a multiple of the short side's target


def scaled_size(width: int, height: int, short_side: int) -> tuple[int, int]:
    scale = short_side * min(1 / min(width, height), _LONG_SIDE / max(width, height))
    return max(round(width * scale), 1), max(round(height * scale), 1)


def scale_image(
    image: Image.Image, short_side: int, full_size: tuple[int, int] | None = None
) -> Example:
    """`full_size` is the image's (width, height), if `image` was decoded at less."""
    size = scaled_size(*(full_size or image.size), short_side)
    scaled = image.resize(size, Image.Resampling.BILINEAR)
    return {"images": np.asarray(scaled), "sizes": np.array(scaled.size[::-1])}


@dataclasses.dataclass(frozen=True)
class Detection:
    label: int
    score: float
    box: np.ndarray  # in the image's own pixels
    mask: np.ndarray | None  # of the whole image


def unscale(
    found: dict[str, Any], row: int, size: tuple[int, int], short_side: int
) -> list[Detection]:
    """One image's detections, for the image of this (width, height)."""
    scale = np.tile(np.divide(size, scaled_size(*size, short_side)), 2)
    detections = []
    for index in range(int(found["count"][row])):
        box = np.asarray(found["boxes"][row][index]) * scale
        mask = masks.paste(found["masks"][row][index], box, *size) if "masks" in found else None
        label, score = int(found["labels"][row][index]), float(found["scores"][row][index])
        detections.append(Detection(label, score, box, mask))
    return detections


class DetectionExamples(Examples):
    """Crowds and boxes with no area inside the image are left out of the targets."""

    def __init__(
        self, dataset: DetectionSet, classes: Sequence[str], short_side: int, with_masks: bool
    ) -> None:
        spec = {
            "images": Field((None, None, 3), "uint8"),
            "sizes": Field((2,), "int32"),
            "boxes": Field((None, 4), "float32"),
            "labels": Field((None,), "int32"),
        }
        if with_masks:
            spec["masks"] = Field((None, *[masks.BOX_MASK_SIZE] * 2), "uint8")
        super().__init__(dataset.source, spec)
        if unknown := [name for name in dataset.categories.values() if name not in classes]:
            raise UserError(
                f'"{dataset.source}" has categories that are not among those trained on: '
                f"{some_of(unknown)}. Rename or remove them."
            )
        self.dataset, self.short_side = dataset, short_side
        self.label_of = {key: classes.index(name) for key, name in dataset.categories.items()}

    @property
    def originals(self) -> DetectionSet:
        return self.dataset

    def __len__(self) -> int:
        return len(self.dataset)

    def name(self, index: int) -> str:
        return self.dataset.name(self.dataset.items[index])

    def stored(self, index: int) -> Encoded:
        return self.dataset.stored(self.dataset.items[index])

    def annotations(self, index: int) -> Annotations:
        return self.dataset.annotations(self.dataset.items[index])

    def load(self, index: int, rng: np.random.Generator | None) -> Example:
        labels = self.annotations(index)
        size = (labels.width, labels.height)
        least = least_size_to_scale(size, scaled_size(*size, self.short_side)[0] / labels.width)
        image = self.dataset.read(self.dataset.items[index], lambda _: least)
        example = scale_image(image, self.short_side, size)
        objects = [o for o in labels.objects if not o["iscrowd"]]
        corners = np.array([o["bbox"] for o in objects]).reshape(-1, 2, 2).cumsum(1).clip(0, size)
        has_area = (corners[:, 1] - corners[:, 0]).min(1) > 0
        objects, corners = (
            [o for o, kept in zip(objects, has_area, strict=True) if kept],
            corners[has_area],
        )
        example["boxes"] = (corners * example["sizes"][::-1] / size).reshape(-1, 4)
        example["labels"] = np.array([self.label_of[o["category_id"]] for o in objects], int)
        if "masks" in self.spec:
            cut = [
                masks.cut_to_box(o, c.ravel(), *size) for o, c in zip(objects, corners, strict=True)
            ]
            example["masks"] = np.array(cut).reshape(-1, masks.BOX_MASK_SIZE, masks.BOX_MASK_SIZE)
        return _flip(example) if rng is not None and rng.random() < 0.5 else example


def _flip(example: Example) -> Example:
    boxes = example["boxes"].copy()
    boxes[:, [0, 2]] = example["sizes"][1] - boxes[:, [2, 0]]
    flipped = {**example, "images": mirror(example["images"]), "boxes": boxes}
    return {**flipped, "masks": example["masks"][..., ::-1]} if "masks" in example else flipped
