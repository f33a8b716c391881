"""Distilling a fused model while its kernels are rounded, half of them at a time."""

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.deploy.four_bits.rounding import MeasuredKernel, differentiable
from keras_sharedbasis.factorization.teacher import TeacherEvaluator
from keras_sharedbasis.sharing.distillation import Distillation, Effort, distill
from keras_sharedbasis.sharing.whitened_adam import (
    FilterScales,
    WhitenedAdam,
    WhitenedVariable,
    whitened_vector,
    whitening_for,
)


def round_and_recover(
    lowered: keras.Model,
    kernels: list[MeasuredKernel],
    chosen: list[MeasuredKernel],
    evaluator: TeacherEvaluator,
    images: Calibration,
    effort: Effort,
) -> list[Distillation]:
    """Round the `chosen` of all its `kernels`, and train whatever can still make up for that.

    A rounded kernel keeps its integers: a gradient step would undo the way in which their errors
    cancel. Its scales and its bias are trained, and so is every kernel that is not yet rounded.
    """
    runs: list[Distillation] = []
    for half in filter(None, (chosen[::2], chosen[1::2])):
        for kernel in half:
            kernel.round()
        if not any(run.stopped_by for run in runs):
            optimizer = WhitenedAdam([part for kernel in kernels for part in _trained(kernel)])
            with differentiable(lowered):
                runs.append(distill(lowered, optimizer, evaluator, images, effort.part(0.5)))
    return runs


def _trained(kernel: MeasuredKernel) -> list[WhitenedVariable | FilterScales]:
    layer, matrix = kernel.target.layer, kernel.target.whole.matrix().astype("float32")
    sizes = np.sqrt(np.sum(matrix * (kernel.covariance @ matrix), 0).clip(0))
    bias = [whitened_vector(layer.bias, sizes)] if layer.use_bias else []
    if kernel.is_rounded:
        return [FilterScales(layer.kernel), *bias]
    mean = kernel.mean_patch
    whitening = whitening_for(kernel.covariance + np.outer(mean, mean))
    return [WhitenedVariable(layer.kernel, whitening, sizes), *bias]
