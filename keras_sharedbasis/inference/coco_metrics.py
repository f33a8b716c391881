"""Average precision, by pycocotools."""

import contextlib
import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from keras_sharedbasis.data.detection import masks
from keras_sharedbasis.data.detection.detection_set import Annotations
from keras_sharedbasis.data.detection.examples import DetectionExamples, unscale

_NAMES = ("ap", "ap50", "ap75", "ap_small", "ap_medium", "ap_large")


def measure_precision(
    batches: Iterable[tuple[np.ndarray, Any]], examples: DetectionExamples
) -> tuple[dict[str, float], list[dict[str, Any]]]:
    """The metrics, and the detections in COCO's results format. -1 means no such objects."""
    category_of = {label: key for key, label in examples.label_of.items()}
    images, results = [], []
    for indices, found in batches:
        for row, index in enumerate(indices):
            images.append(image := examples.annotations(index))
            for detection in unscale(found, row, (image.width, image.height), examples.short_side):
                if detection.label not in category_of:
                    continue
                x0, y0, x1, y1 = detection.box.tolist()
                result = {"image_id": image.id, "category_id": category_of[detection.label]}
                extra = (
                    {} if detection.mask is None else {"segmentation": masks.encode(detection.mask)}
                )
                results.append(
                    {
                        **result,
                        "bbox": [x0, y0, x1 - x0, y1 - y0],
                        "score": detection.score,
                        **extra,
                    }
                )
    metrics: dict[str, float] = {"images": len(images)}
    kinds = {"box": "bbox", "mask": "segm"} if "masks" in examples.spec else {"box": "bbox"}
    for prefix, kind in kinds.items():
        scores = _summarise(images, results, list(examples.label_of), kind)
        metrics |= {f"{prefix}_{name}": float(s) for name, s in zip(_NAMES, scores, strict=False)}
    return metrics, results


def _summarise(
    images: list[Annotations], results: list[Any], categories: list[int], kind: str
) -> Any:
    if not results:
        return [0.0] * len(_NAMES)
    # pycocotools sorts the images' ids, which a file may give as both numbers and text.
    number_of = {image.id: number for number, image in enumerate(images, 1)}
    results = [{**result, "image_id": number_of[result["image_id"]]} for result in results]
    objects = [
        {
            **o,
            "image_id": number_of[image.id],
            "segmentation": masks.as_rle(o, image.width, image.height) if kind == "segm" else [],
        }
        for image in images
        for o in image.objects
    ]
    truth = COCO()
    truth.dataset = {
        "info": {},
        "images": [
            {"id": number_of[image.id], "width": image.width, "height": image.height}
            for image in images
        ],
        # pycocotools takes an id of 0 for "unmatched", so the objects are numbered again.
        "annotations": [{**o, "id": number} for number, o in enumerate(objects, 1)],
        "categories": [{"id": key} for key in categories],
    }
    other = "bbox" if kind == "segm" else "segmentation"  # so that areas are of the right thing
    with contextlib.redirect_stdout(io.StringIO()):
        truth.createIndex()
        answers = truth.loadRes([{k: v for k, v in r.items() if k != other} for r in results])
        evaluation = COCOeval(truth, answers, kind)
        evaluation.evaluate()
        evaluation.accumulate()
        evaluation.summarize()
    return evaluation.stats
