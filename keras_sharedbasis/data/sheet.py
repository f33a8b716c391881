"""A sheet of sample images with their labels or boxes, as a model would get them."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image

from keras_sharedbasis.data.detection.detection_set import DetectionSet
from keras_sharedbasis.data.image_set import ImageSet
from keras_sharedbasis.data.images.decoding import BadImage
from keras_sharedbasis.data.summary import AnySplits
from keras_sharedbasis.utils.console import printable
from keras_sharedbasis.utils.plotting import save_figure

_COLUMNS, _SAMPLES, _SIDE = 6, 36, 256


def write_sheet(splits: AnySplits, path: Path, seed: int = 0) -> None:
    """Each split gets its part of the rows."""
    each = _SAMPLES // len(splits)
    samples = {name: list(itertools.islice(_samples(s, seed), each)) for name, s in splits.items()}
    rows = max(sum(math.ceil(len(group) / _COLUMNS) for group in samples.values()), 1)
    figure = Figure(figsize=(2.2 * _COLUMNS, 2.3 * rows), layout="constrained")
    place = 0
    for name, group in samples.items():
        for item, image in group:
            axes = figure.add_subplot(rows, _COLUMNS, place := place + 1)
            axes.set_axis_off()
            title = _draw(axes, splits[name], item, image)
            axes.set_title(printable(f"{name}: {title}")[:32], fontsize=9, parse_math=False)
        place = math.ceil(place / _COLUMNS) * _COLUMNS
    save_figure(figure, path)


def _samples(split: ImageSet | DetectionSet, seed: int) -> Iterator[tuple[int, Image.Image]]:
    """Readable images in a seeded order, with the classes taking turns."""
    order = np.random.default_rng(seed).permutation(len(split))
    if isinstance(split, DetectionSet):
        order = np.asarray(split.items)[order]
    else:
        labels = split.labels[order]
        by_class = np.argsort(labels, kind="stable")
        turn = np.empty(len(order), int)
        turn[by_class] = np.arange(len(order)) - np.searchsorted(labels[by_class], labels[by_class])
        order = order[np.argsort(turn, kind="stable")]
    for item in order.tolist():
        with contextlib.suppress(BadImage):
            image = split.read(item, lambda _: (_SIDE, _SIDE))
            image.thumbnail((_SIDE, _SIDE))
            yield item, image


def _draw(axes: Axes, split: ImageSet | DetectionSet, item: int, image: Image.Image) -> str:
    """Draw one image, and give its title."""
    if isinstance(split, ImageSet):
        axes.imshow(image)
        return split.classes[split.labels[item]]
    labels = split.annotations(item)
    axes.imshow(image, extent=(0, labels.width, labels.height, 0))
    for thing in labels.objects:
        x, y, width, height = thing["bbox"]
        colour, line = f"C{thing['category_id'] % 10}", ":" if thing["iscrowd"] else "-"
        axes.add_artist(Rectangle((x, y), width, height, fill=False, color=colour, linestyle=line))
        axes.text(
            x,
            y,
            printable(split.categories[thing["category_id"]])[:20],
            color="white",
            fontsize=6,
            verticalalignment="top",
            bbox={"facecolor": colour, "linewidth": 0, "pad": 1},
            clip_on=True,
            parse_math=False,
        )
    return Path(split.name(item)).name
