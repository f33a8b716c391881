"""What the three detectors have in common."""

from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.graph.signature import Output, Signature
from keras_sharedbasis.layers.classifier import MetadataHolder
from keras_sharedbasis.models.detectors import boxes, networks

Tensors = dict[str, tf.Tensor]

SIZE_MULTIPLE = 32
MAX_DETECTIONS = 100
_MIN_SCORE, _MAX_OVERLAP = 0.05, 0.5


class Detector(MetadataHolder, keras.Model):
    """A backbone, a feature pyramid and heads. `create_detector` describes its use."""

    first_level: int
    anchor_scales: Sequence[float]
    declared_outputs: tuple[Output, ...] = (
        Output("boxes", (MAX_DETECTIONS, 4), "logits", "value"),
        Output("count", (), "integers", "value"),
        Output("labels", (MAX_DETECTIONS,), "integers", "class"),
        Output("scores", (MAX_DETECTIONS,), "sigmoid", "value"),
    )

    def __init__(
        self,
        backbone: keras.Model,
        classes: int,
        image_size: int,
        stored_statistics: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})  # boxes need its precision
        self.backbone, self.classes, self.image_size = backbone, classes, image_size
        self.stored_statistics = stored_statistics
        widths = [output.shape[-1] for output in backbone.outputs[self.first_level - 2 :]]
        self.pyramid = networks.feature_pyramid(widths, retina=self.first_level == 3)
        self.built = True
        # NMS gives shapes that XLA cannot know. Keras overwrites this if it is the class's.
        self.supports_jit = False

    @property
    def signature(self) -> Signature:
        """What `signature_of` gives. A detector's control flow cannot be probed."""
        return Signature(
            self.name,
            (None, None, 3),
            "float32",
            tuple(sorted(self.declared_outputs, key=lambda output: output.name)),
            preprocessing=self.metadata.preprocessing,
            class_names=self.class_names,
        )

    def task_losses(self, levels: list[tf.Tensor], sizes: tf.Tensor, targets: Tensors) -> Tensors:
        raise NotImplementedError

    def detect(self, levels: list[tf.Tensor], sizes: tf.Tensor) -> Tensors:
        raise NotImplementedError

    def call(self, inputs: Any, training: bool = False) -> dict[str, Any]:
        """Detections, or in training the pyramid, from which `compute_loss` goes on."""
        features = self._features(inputs, training)
        return features if training else self.detect(**features)

    def _features(self, inputs: Any, training: bool) -> dict[str, Any]:
        inputs = inputs if isinstance(inputs, dict) else {"images": inputs}
        images = tf.cast(inputs["images"], tf.float32)
        shape = tf.shape(images)
        sizes = tf.cast(inputs.get("sizes", tf.tile(shape[None, 1:3], (shape[0], 1))), tf.float32)
        margins = -shape[1:3] % SIZE_MULTIPLE
        images = tf.pad(images, [[0, 0], [0, margins[0]], [0, margins[1]], [0, 0]])
        stages = self.backbone(
            tf.ensure_shape(images, (None, None, None, 3)),
            training=training and not self.stored_statistics,
        )
        return {
            "levels": self.pyramid(keras.tree.flatten(stages)[self.first_level - 2 :]),
            "sizes": sizes,
        }

    def named_losses(self, features: dict[str, Any], targets: Tensors) -> Tensors:
        """Each head's mean loss, without the penalty."""
        # One more row of padding, so that a batch with no objects has something to index.
        kinds = {"boxes": tf.float32, "labels": tf.int32, "masks": tf.uint8}
        padded = {
            key: tf.pad(tf.cast(v, kinds[key]), [[0, 0], [0, 1], *[[0, 0]] * (len(v.shape) - 2)])
            for key, v in targets.items()
            if key in kinds
        }
        return self.task_losses(features["levels"], features["sizes"], padded)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        features = y_pred if "levels" in y_pred else self._features(x, training=False)
        terms = [*self.named_losses(features, y).values(), *self.losses]
        return tf.add_n(terms) / tf.distribute.get_strategy().num_replicas_in_sync

    def _by_anchor(self, head: keras.Model, levels: list[tf.Tensor]) -> list[tuple[tf.Tensor, ...]]:
        """For each level: its anchors, and their logits and deltas in each image."""
        results = []
        for number, level in enumerate(levels, self.first_level):
            anchors = boxes.anchors_for(level, 2**number, self.anchor_scales)
            per_anchor = [
                tf.reshape(
                    tf.cast(output, tf.float32),
                    (tf.shape(level)[0], -1, output.shape[-1] // (3 * len(self.anchor_scales))),
                )
                for output in head(level)
            ]
            results.append((anchors, *per_anchor))
        return results

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "backbone": keras.saving.serialize_keras_object(self.backbone),
            "classes": self.classes,
            "image_size": self.image_size,
            "stored_statistics": self.stored_statistics,
            **self.metadata.to_config(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Detector":
        return cls(
            **{**config, "backbone": keras.saving.deserialize_keras_object(config["backbone"])}
        )


def join_levels(by_level: list[tuple[tf.Tensor, ...]]) -> list[tf.Tensor]:
    """All the levels' anchors, logits and deltas together."""
    return [tf.concat(parts, -2) for parts in zip(*by_level, strict=True)]


def best_of_levels(
    by_level: list[tuple[tf.Tensor, ...]], sizes: tf.Tensor, limit: int
) -> list[tf.Tensor]:
    """The boxes, scores, classes and levels of each level's `limit` best guesses."""
    results = []
    for number, (anchors, logits, deltas) in enumerate(by_level):
        flat, classes = tf.reshape(logits, (tf.shape(logits)[0], -1)), logits.shape[-1]
        best, places = tf.math.top_k(flat, tf.minimum(limit, tf.shape(flat)[1]))
        own_deltas = tf.gather(deltas, places // classes, batch_dims=1)
        found = boxes.clip(boxes.decode(own_deltas, tf.gather(anchors, places // classes)), sizes)
        results.append(
            (found, tf.sigmoid(best), places % classes, tf.fill(tf.shape(places), number))
        )
    return [tf.concat(parts, 1) for parts in zip(*results, strict=True)]


def final_detections(found: tf.Tensor, scores: tf.Tensor, labels: tf.Tensor) -> Tensors:
    return boxes.suppress(found, scores, labels, _MAX_OVERLAP, MAX_DETECTIONS, _MIN_SCORE)


def detector_inputs(batch: Tensors) -> Tensors:
    return {"images": batch["images"], "sizes": batch["sizes"]}
