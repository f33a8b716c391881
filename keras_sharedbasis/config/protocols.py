"""The data sets of the paper, and how it trains on each."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Protocol:
    """How the paper trains on one data set."""

    dataset: str
    image_size: int
    epochs: int
    rate_drops: tuple[tuple[int, float], ...]  # (epoch, factor)
    weight_decay: float
    augmentation: Literal["imagenet", "cifar"]


IMAGENET = Protocol("imagenet", 224, 150, ((60, 0.1), (100, 0.1), (140, 0.1)), 1e-4, "imagenet")
MOBILE = Protocol("imagenet", 224, 300, ((150, 0.1), (225, 0.1), (285, 0.5)), 1e-5, "imagenet")
CIFAR10 = Protocol("cifar10", 32, 300, ((150, 0.1), (225, 0.1)), 5e-4, "cifar")
CIFAR100 = dataclasses.replace(CIFAR10, dataset="cifar100")
COCO = Protocol("coco", 800, 12, ((8, 0.1), (11, 0.1)), 1e-4, "imagenet")
IMAGENET_CROP = 224 / 256
