"""From a kind and a backbone to a detector."""

import keras

from keras_sharedbasis.config.protocols import COCO
from keras_sharedbasis.graph.stages import stage_outputs
from keras_sharedbasis.graph.steps import Copier, Graph, basis_of, is_graph
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.models.detectors.detector import SIZE_MULTIPLE, Detector
from keras_sharedbasis.models.detectors.rcnn import FasterRCNN, MaskRCNN
from keras_sharedbasis.models.detectors.retinanet import RetinaNet
from keras_sharedbasis.utils.errors import UserError, check_integer, did_you_mean
from keras_sharedbasis.utils.startup import require_tensorflow

_KINDS = {"faster_rcnn": FasterRCNN, "mask_rcnn": MaskRCNN, "retinanet": RetinaNet}
_ANY_SIZE = (None, None, 3)
_STRIDES = (4, 8, 16, 32)  # of the stages that the feature pyramid is built on


def create_detector(
    kind: str,
    backbone: str | keras.Model = "resnet50_shared",
    classes: int = 80,
    *,
    image_size: int = COCO.image_size,
    fine_tune: bool = True,
) -> Detector:
    """Build Faster R-CNN, Mask R-CNN or RetinaNet, with the paper's settings.

    The model takes RGB pixels in 0..255 of any size. For a padded batch, give
    `{"images": ..., "sizes": ...}` with each image's own (height, width). It returns 100 rows for
    each image, of which the first `"count"` are real: `"boxes"` as (x0, y0, x1, y1), `"scores"`,
    `"labels"` and, from Mask R-CNN, 28×28 `"masks"` that span the boxes.

    To train it, compile it with an optimizer and no loss. Targets are a dict of `"boxes"`,
    `"labels"` and `"masks"` (0 or 1, of any one size, spanning the boxes), padded with zeros.

    Args:
        kind: `"faster_rcnn"`, `"mask_rcnn"` or `"retinanet"`.
        backbone: The name of an ImageNet ResNet, whose weights you may then load into
            `detector.backbone`. Or such a model, trained or made by `share`, which is copied.
        classes: The number of classes, without the background.
        image_size: The short side that images are scaled to. Below 800, an R-CNN considers
            fewer regions in proportion.
        fine_tune: Freeze the stem and first stage, and use BN's stored statistics, as the paper
            does. Turn it off to train from scratch.

    Returns:
        The detector, with untrained heads.

    Raises:
        UserError: If the kind is unknown, or the backbone is not an RGB network of four stages
            with strides of 4 to 32.

    Example:

    >>> detector = create_detector("retinanet", "resnet18_s8u1", classes=2)
    >>> sorted(detector.backbone.output)
    ['stage1', 'stage2', 'stage3', 'stage4']
    """
    require_tensorflow("A detector")
    if kind not in _KINDS:
        hint = did_you_mean(str(kind), _KINDS)
        raise UserError(f'Unknown detector "{kind}".{hint} Choose from {", ".join(_KINDS)}.')
    check_integer("classes", classes, 1)
    check_integer("image_size", image_size, 32)
    if isinstance(backbone, str):
        backbone = build_network(backbone, None, _ANY_SIZE, include_top=False, quick_start=True)
    elif is_graph(backbone):
        if backbone.inputs[0].shape[-1] != 3:
            raise UserError(
                f'"{backbone.name}" does not take RGB images. Give a backbone that does.'
            )
        graph = Graph(backbone)
        backbone = graph.rebuild(Copier(graph), backbone.name, _ANY_SIZE)
    if not is_graph(backbone) or _strides_of(backbone) != _STRIDES:
        raise UserError(
            f'"{backbone.name}" cannot be a backbone. Choose an ImageNet ResNet classifier: '
            "resnet18, resnet34, resnet50 or resnet101, shared or not."
        )
    stages = keras.Model(backbone.input, stage_outputs(backbone), name=backbone.name)
    if fine_tune:
        _freeze_first_stage(stages)
    return _KINDS[kind](stages, int(classes), image_size, fine_tune, name=f"{kind}_{backbone.name}")


def _strides_of(backbone: keras.Model) -> tuple[int, ...]:
    """How many times smaller than the image each stage's last feature map is."""
    outputs = stage_outputs(backbone)
    if len(outputs) < 2:
        return ()
    stages = keras.Model(backbone.input, list(outputs.values()))
    shapes = stages.compute_output_shape((1, SIZE_MULTIPLE, SIZE_MULTIPLE, 3))
    return tuple(SIZE_MULTIPLE // shape[1] for shape in shapes)


def _freeze_first_stage(backbone: keras.Model) -> None:
    """Freeze all that the first stage's output depends on."""
    for layer in keras.Model(backbone.input, backbone.output["stage1"]).layers:
        if not isinstance(layer, SharedBasis):
            layer.trainable = False
    # A basis made by `share` may serve several stages. It is frozen if all its users are.
    steps = [s for s in Graph(backbone).steps if isinstance(s.operation, CoefficientConv)]
    in_use = {basis_of(step) for step in steps if step.operation.trainable}
    for basis in {basis_of(step) for step in steps} - in_use - {None}:
        basis.trainable = False
