"""Faster R-CNN and Mask R-CNN."""

from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.config.protocols import COCO
from keras_sharedbasis.graph.signature import Output
from keras_sharedbasis.layers.base import serializable
from keras_sharedbasis.models.detectors import boxes, networks
from keras_sharedbasis.models.detectors.detector import (
    MAX_DETECTIONS,
    Detector,
    Tensors,
    best_of_levels,
    final_detections,
    join_levels,
)
from keras_sharedbasis.models.detectors.roi_align import roi_align, sample_grid
from keras_sharedbasis.models.detectors.targets import (
    IGNORED,
    Matcher,
    box_loss,
    sample,
    weights_of,
)
from keras_sharedbasis.utils.errors import UserError

_ANCHOR_MATCHER = Matcher(0.7, 0.3, best_from=0.3)
_DELTA_SCALES = (0.1, 0.1, 0.2, 0.2)


def _pick(values: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
    return tf.gather(values, indices, batch_dims=1)


@serializable
class FasterRCNN(Detector):
    first_level = 2
    anchor_scales = (8.0,)
    region_matcher = Matcher(0.5, 0.5, best_from=None)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.rpn = networks.proposal_head(3 * len(self.anchor_scales))
        self.box_head = networks.box_head(self.classes)
        self.seed_generator = keras.random.SeedGenerator()

    def _scaled(self, count: int) -> int:
        """The paper's number of regions, or fewer for smaller images."""
        return max(count * min(self.image_size, COCO.image_size) // COCO.image_size, 64)

    def _propose(self, by_level: Any, sizes: tf.Tensor, per_level: int) -> tf.Tensor:
        frozen = tf.nest.map_structure(tf.stop_gradient, by_level)
        found, scores, _, levels = best_of_levels(frozen, sizes, self._scaled(per_level))
        return boxes.suppress(found, scores, levels, 0.7, self._scaled(1000))["boxes"]

    def _classify(self, levels: list[tf.Tensor], regions: tf.Tensor) -> list[tf.Tensor]:
        """Each region's logits, and its deltas for each class."""
        images, each = tf.shape(regions)[0], tf.shape(regions)[1]
        owners = tf.repeat(tf.range(images), each)
        features = roi_align(levels[:4], tf.reshape(regions, (-1, 4)), owners, networks.BOX_GRID)
        return [
            tf.reshape(tf.cast(output, tf.float32), (images, each, *output.shape[1:]))
            for output in self.box_head(features)
        ]

    def task_losses(self, levels: list[tf.Tensor], sizes: tf.Tensor, targets: Tensors) -> Tensors:
        by_level = self._by_anchor(self.rpn, levels)
        regions = tf.concat([targets["boxes"], self._propose(by_level, sizes, 2000)], 1)
        index, states = self.region_matcher(regions, targets["boxes"])
        states = tf.where(boxes.area(regions) > 0, states, IGNORED)
        chosen, states = sample(states, self._scaled(512), 0.25, self.seed_generator)
        return {
            **self._proposal_losses(*join_levels(by_level), objects=targets["boxes"]),
            **self._region_losses(
                levels, _pick(regions, chosen), _pick(index, chosen), states, targets
            ),
        }

    def _proposal_losses(self, *anchors_logits_deltas: tf.Tensor, objects: tf.Tensor) -> Tensors:
        anchors, logits, deltas = anchors_logits_deltas
        index, states = _ANCHOR_MATCHER(anchors, objects)
        chosen, states = sample(states, 256, 0.5, self.seed_generator)
        positive, counted = weights_of(states)
        wanted = boxes.encode(_pick(objects, _pick(index, chosen)), tf.gather(anchors, chosen))
        errors = tf.nn.sigmoid_cross_entropy_with_logits(positive, _pick(logits[..., 0], chosen))
        count = tf.maximum(tf.reduce_sum(counted), 1)
        return {
            "rpn_class_loss": tf.reduce_sum(errors * counted) / count,
            "rpn_box_loss": box_loss(_pick(deltas, chosen), wanted, positive) / count,
        }

    def _region_losses(
        self,
        levels: list[tf.Tensor],
        regions: tf.Tensor,
        index: tf.Tensor,
        states: tf.Tensor,
        targets: Tensors,
    ) -> Tensors:
        positive, counted = weights_of(states)
        logits, deltas = self._classify(levels, regions)
        labels = _pick(targets["labels"], index)
        answers = tf.where(positive > 0, labels, self.classes)
        errors = tf.nn.sparse_softmax_cross_entropy_with_logits(answers, logits)
        wanted = boxes.encode(_pick(targets["boxes"], index), regions) / _DELTA_SCALES
        count = tf.maximum(tf.reduce_sum(counted), 1)
        return {
            "class_loss": tf.reduce_sum(errors * counted) / count,
            "box_loss": box_loss(tf.gather(deltas, labels, batch_dims=2), wanted, positive) / count,
        }

    def detect(self, levels: list[tf.Tensor], sizes: tf.Tensor) -> Tensors:
        regions = self._propose(self._by_anchor(self.rpn, levels), sizes, 1000)
        logits, deltas = self._classify(levels, regions)
        is_real = tf.cast(boxes.area(regions) > 0, tf.float32)
        scores = tf.nn.softmax(logits)[..., :-1] * is_real[..., None]
        found = boxes.decode(deltas * _DELTA_SCALES, regions[:, :, None])
        images = tf.shape(regions)[0]
        return final_detections(
            boxes.clip(tf.reshape(found, (images, -1, 4)), sizes),
            tf.reshape(scores, (images, -1)),
            tf.tile(tf.range(self.classes), tf.shape(regions)[1:2]),
        )


@serializable
class MaskRCNN(FasterRCNN):
    declared_outputs = (
        *Detector.declared_outputs,
        Output(
            "masks", (MAX_DETECTIONS, networks.MASK_SIZE, networks.MASK_SIZE), "sigmoid", "mask"
        ),
    )
    region_matcher = Matcher(0.5, 0.5, best_from=0.5)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.mask_head = networks.mask_head(self.classes)

    def _segment(
        self, levels: list[tf.Tensor], regions: tf.Tensor, labels: tf.Tensor, wanted: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The (image, row) of the wanted regions, and their classes' mask logits.

        Each image's first row is always among them, so that the head never gets an empty batch.
        """
        is_first = tf.equal(tf.range(tf.shape(wanted)[1]), 0)
        places = tf.cast(tf.where(wanted | is_first), tf.int32)
        features = roi_align(
            levels[:4], tf.gather_nd(regions, places), places[:, 0], networks.MASK_GRID
        )
        own_class = tf.one_hot(tf.gather_nd(labels, places), self.classes)[:, None, None]
        return places, tf.reduce_sum(tf.cast(self.mask_head(features), tf.float32) * own_class, -1)

    def _region_losses(
        self,
        levels: list[tf.Tensor],
        regions: tf.Tensor,
        index: tf.Tensor,
        states: tf.Tensor,
        targets: Tensors,
    ) -> Tensors:
        if "masks" not in targets:
            raise UserError('Mask R-CNN needs "masks" among its targets.')
        positive, _ = weights_of(states)
        places, logits = self._segment(
            levels, regions, _pick(targets["labels"], index), positive > 0
        )
        objects = tf.stack([places[:, 0], tf.gather_nd(index, places)], 1)
        truth = mask_targets(
            tf.gather_nd(targets["masks"], objects),
            tf.gather_nd(targets["boxes"], objects),
            tf.gather_nd(regions, places),
        )
        errors = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(truth, logits), (1, 2))
        weights = tf.gather_nd(positive, places)
        return {
            **super()._region_losses(levels, regions, index, states, targets),
            "mask_loss": tf.reduce_sum(errors * weights) / tf.maximum(tf.reduce_sum(weights), 1),
        }

    def detect(self, levels: list[tf.Tensor], sizes: tf.Tensor) -> Tensors:
        found = super().detect(levels, sizes)
        is_real = found["scores"] > 0
        places, logits = self._segment(levels, found["boxes"], found["labels"], is_real)
        shape = tf.concat([tf.shape(is_real), tf.shape(logits)[1:]], 0)
        masks = tf.scatter_nd(places, tf.sigmoid(logits), shape)
        return {**found, "masks": masks * tf.cast(is_real, tf.float32)[..., None, None]}


def mask_targets(masks: tf.Tensor, objects: tf.Tensor, regions: tf.Tensor) -> tf.Tensor:
    """What each region sees of a mask that spans its object's box."""
    origin = tf.tile(objects[:, :2], (1, 2))
    size = tf.tile(tf.maximum(objects[:, 2:] - objects[:, :2], 1e-3), (1, 2))
    pixels = tf.cast(tf.tile(tf.shape(masks)[2:0:-1], [2]), tf.float32)
    maps, owners = tf.cast(masks > 0, tf.float32)[..., None], tf.range(tf.shape(masks)[0])
    samples = sample_grid(maps, (regions - origin) / size * pixels, owners, networks.MASK_SIZE)
    return tf.cast(samples[..., 0] >= 0.5, tf.float32)
