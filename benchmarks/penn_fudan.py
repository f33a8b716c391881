"""Turn the Penn-Fudan pedestrians into two COCO-format folders: 120 photos, and 50 held out.

`source` holds the data set's PNGImages and PedMasks. The held-out photos get a folder of their
own, so that training never reads them.
"""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from PIL import Image

from keras_sharedbasis.data.detection.masks import encode
from keras_sharedbasis.utils.files import write_json

HELD_OUT = 50


def people_in(mask: np.ndarray) -> list[dict[str, Any]]:
    people = []
    for number in np.unique(mask[mask > 0]):
        rows, columns = np.nonzero(mask == number)
        box = [columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1]
        shape = {"segmentation": encode(mask == number), "area": len(rows)}
        people.append({"category_id": 1, "bbox": list(map(int, box)), **shape})
    return people


def write_split(photos: list[Path], labels: Path) -> None:
    (folder := labels.parent / "images").mkdir(parents=True, exist_ok=True)
    images, people = [], []
    for number, photo in enumerate(photos, 1):
        mask = np.asarray(mask_of(photo))
        height, width = mask.shape
        images.append({"id": number, "file_name": photo.name, "height": height, "width": width})
        people += [{**person, "image_id": number} for person in people_in(mask)]
        shutil.copy(photo, folder)
    annotations = [{**person, "id": number} for number, person in enumerate(people, 1)]
    categories = [{"id": 1, "name": "pedestrian"}]
    write_json(labels, {"images": images, "annotations": annotations, "categories": categories})


def split_photos(source: Path) -> tuple[list[Path], list[Path]]:
    """Those to train on, and those that are held out."""
    photos = sorted((source / "PNGImages").glob("*.png"))
    if len(photos) <= HELD_OUT:
        raise SystemExit(f'Found {len(photos)} photos in "{source}/PNGImages". Expected 170.')
    photos = [photos[index] for index in np.random.default_rng(0).permutation(len(photos))]
    return photos[HELD_OUT:], photos[:HELD_OUT]


def mask_of(photo: Path) -> Image.Image:
    """Each person's pixels have that person's number, and the background's have 0."""
    return Image.open(photo.parents[1] / "PedMasks" / f"{photo.stem}_mask.png")


def main(source: Path, output: Path, /) -> None:
    training, held_out = split_photos(source)
    write_split(training, output / "train" / "train.json")
    write_split(held_out, output / "held_out" / "test.json")


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
