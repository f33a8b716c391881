"""Between COCO's masks, masks that span a box, and masks of a whole image."""

import math
import warnings
from typing import Any

import numpy as np
from PIL import Image
from pycocotools import mask as rle

from keras_sharedbasis.data.images.decoding import BadImage

BOX_MASK_SIZE = 112  # four times the mask head's, so that little is lost on the way


def as_rle(annotation: dict[str, Any], width: int, height: int) -> dict[str, Any]:
    """An object's mask, from polygons or either kind of RLE. With none, it is the box."""
    shape = annotation.get("segmentation")
    try:
        if isinstance(shape, dict):
            # pycocotools trusts these numbers with its memory.
            counts = shape["counts"]
            fills = not isinstance(counts, list) or (
                sum(counts) == width * height and min(counts) >= 0
            )
            if list(shape["size"]) != [height, width] or not fills:
                raise ValueError
            return rle.frPyObjects(shape, height, width) if isinstance(counts, list) else shape
        x, y, w, h = annotation["bbox"]
        outlines = [p for p in shape or () if len(p) >= 6] or [
            [x, y, x + w, y, x + w, y + h, x, y + h]
        ]
        reach = 2 * max(width, height)
        outlines = [
            np.nan_to_num(np.array(p, float)).clip(-reach, reach).tolist() for p in outlines
        ]
        return rle.merge(rle.frPyObjects(outlines, height, width))
    except (KeyError, TypeError, ValueError):
        raise BadImage(f"the mask of annotation {annotation.get('id')} does not fit it") from None


def cut_to_box(annotation: dict[str, Any], box: np.ndarray, width: int, height: int) -> np.ndarray:
    """An object's mask over its box."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        whole = Image.fromarray(rle.decode(as_rle(annotation, width, height)))
    size = (BOX_MASK_SIZE, BOX_MASK_SIZE)
    return np.asarray(whole.resize(size, Image.Resampling.NEAREST, tuple(box.tolist()))) > 0


def paste(mask: np.ndarray, box: np.ndarray, width: int, height: int) -> np.ndarray:
    """Stretch probabilities over a box, bilinearly with zeros around, and cut at one half."""

    def weights(low: float, high: float, limit: int, cells: int) -> tuple[slice, np.ndarray]:
        start, stop = max(math.floor(low) - 1, 0), min(math.ceil(high) + 1, limit)
        places = (np.arange(start, stop) + 0.5 - low) / max(high - low, 1e-6) * cells - 0.5
        return slice(start, max(start, stop)), np.maximum(
            1 - abs(places[:, None] - np.arange(cells)), 0
        )

    rows, down = weights(box[1], box[3], height, mask.shape[0])
    columns, across = weights(box[0], box[2], width, mask.shape[1])
    whole = np.zeros((height, width), bool, order="F")
    whole[rows, columns] = down @ mask @ across.T >= 0.5
    return whole


def encode(whole: np.ndarray) -> dict[str, Any]:
    """A mask as COCO's JSON holds it."""
    packed = rle.encode(np.asfortranarray(whole, "uint8"))
    return {"size": packed["size"], "counts": packed["counts"].decode("ascii")}
