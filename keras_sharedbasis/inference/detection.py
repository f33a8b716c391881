"""Using a trained detector: on a labelled split, and on image files."""

from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from PIL import Image, ImageColor, ImageDraw

from keras_sharedbasis.data.detection import masks
from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.detection.examples import (
    Detection,
    DetectionExamples,
    scale_image,
    unscale,
)
from keras_sharedbasis.data.files.folders import open_files
from keras_sharedbasis.data.images.decoding import BadImage
from keras_sharedbasis.data.matching import categories_for_model
from keras_sharedbasis.inference.coco_metrics import measure_precision
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.models.detectors.detector import Detector, detector_inputs
from keras_sharedbasis.models.detectors.rcnn import MaskRCNN
from keras_sharedbasis.utils.console import notify, printable
from keras_sharedbasis.utils.files import atomic_path, write_json


def _class_names(model: Detector) -> list[str]:
    return list(model.class_names or map(str, range(model.classes)))


def _classes_for(model: Detector, dataset: DetectionSet) -> list[str]:
    """The model's classes. One with no names takes those of a data set that has as many."""
    unnamed = not model.class_names and model.classes == len(dataset.categories)
    return list(dataset.categories.values()) if unnamed else _class_names(model)


def evaluate_detector(
    model: Detector,
    dataset: DetectionSet,
    strategy: tf.distribute.Strategy,
    results_path: Path | None = None,
) -> dict[str, Any]:
    """One image at a time on each device, since padding to another's size moves the answers."""
    classes = _classes_for(model, dataset)
    dataset = categories_for_model(dataset, classes)
    with_masks = isinstance(model, MaskRCNN) and dataset.has_masks
    examples = DetectionExamples(dataset, classes, model.image_size, with_masks)
    predictor = Predictor(
        lambda b: model(detector_inputs(b)), strategy, strategy.num_replicas_in_sync
    )
    metrics, results = measure_precision(predictor(examples), examples)
    if results_path:
        write_json(results_path, results)
    return {**metrics, "skipped_images": len(examples) - metrics["images"]}


def detect_in_files(
    model: Detector,
    files: list[str],
    min_score: float,
    pictures: Path | None,
    white_level: float | None = None,
) -> list[dict[str, Any]]:
    """Each readable file's detections, in its own pixels. `pictures` is a folder to draw in."""
    signature = [tf.TensorSpec((1, None, None, 3), tf.uint8)]
    detect = tf.function(lambda images: model(images), signature, autograph=False)
    names, answers = _class_names(model), []
    images = open_files(files, files[0], white_level, model.signature.white_level)
    for index, file in enumerate(files):
        try:
            image = images.read(index)
        except BadImage as error:
            notify(f'Skipping "{file}": {error}.')
            continue
        outputs = detect(scale_image(image, model.image_size)["images"][None])
        found = unscale({k: v.numpy() for k, v in outputs.items()}, 0, image.size, model.image_size)
        found = [detection for detection in found if detection.score >= min_score]
        answer: dict[str, Any] = {"file": file, "detections": [_describe(d, names) for d in found]}
        if pictures:
            answer["picture"] = str(path := _free_name(pictures, Path(file).stem))
            with atomic_path(path) as draft:
                draw(image, found, names).save(draft)
        answers.append(answer)
    return answers


def _describe(detection: Detection, names: list[str]) -> dict[str, Any]:
    mask = {} if detection.mask is None else {"mask": masks.encode(detection.mask)}
    box = detection.box.round(2).tolist()
    return {"label": names[detection.label], "score": detection.score, "box": box, **mask}


def _free_name(folder: Path, stem: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    path, number = folder / f"{stem}.png", 1
    while path.exists():
        path = folder / f"{stem}-{(number := number + 1)}.png"
    return path


def draw(image: Image.Image, detections: list[Detection], names: list[str]) -> Image.Image:
    colours = [ImageColor.getrgb(f"hsl({137 * n % 360}, 90%, 50%)") for n in range(len(detections))]
    pixels = np.array(image)
    for detection, colour in zip(detections, colours, strict=True):
        if detection.mask is not None:
            pixels[detection.mask] = pixels[detection.mask] // 2 + np.array(colour) // 2
    pen = ImageDraw.Draw(picture := Image.fromarray(pixels))
    unit = max(min(image.size) // 200, 1)
    for detection, colour in zip(detections, colours, strict=True):
        pen.rectangle(box := detection.box.tolist(), outline=colour, width=2 * unit)
        caption = f"{printable(names[detection.label])} {detection.score:.2f}"
        pen.text(
            box[:2], caption, "white", font_size=12 * unit, stroke_width=unit, stroke_fill="black"
        )
    return picture
