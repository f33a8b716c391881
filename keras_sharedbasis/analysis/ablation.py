"""The paper's four panels: the BN after the basis on or off, and the penalty on or off."""

import itertools
import math
from typing import Any

import keras
import numpy as np
from matplotlib.figure import Figure

from keras_sharedbasis.analysis.gradient_flow import GradientFlow
from keras_sharedbasis.analysis.similarity import cosine_similarities, mean_off_diagonal
from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.models.builder import build_network
from keras_sharedbasis.training.optimizer import MomentumSGD
from keras_sharedbasis.training.schedules import short_schedule
from keras_sharedbasis.utils.errors import UserError


def check_has_basis_norm(name: str) -> None:
    architecture = parse_name(name)
    family = architecture.family
    if not (any(architecture.shared_ranks) and family.has_basis_norm) or family.filters_per_group:
        raise UserError(
            f'"{name}" has no BN between a basis and its coefficients. '
            "Choose a factorised model, such as cifar_resnet20_s8u1."
        )


def gradient_panels(
    name: str,
    images: np.ndarray,
    labels: np.ndarray,
    epochs: int = 2,
    batch_size: int = 64,
    seed: int = 0,
) -> tuple[Figure, list[dict[str, Any]]]:
    """Train a network four times from one seed, and plot the gradients of its bases.

    A tenth of the images is held out for `val_top1`. There is no augmentation.

    Args:
        name: A factorised model, such as `"cifar_resnet20_s8u1"`.
        images: An array of RGB pixels in 0..255.
        labels: Their classes, numbered from 0.
        epochs: The length of each of the four trainings, on the short schedule.
        batch_size: The batch of training, and of each measurement.
        seed: For the initial weights and the order of the images.

    Returns:
        The figure, and each panel's metrics. The gradients are means over the steps and bases.

    Raises:
        UserError: If the model has no BN after its bases, or the images and labels do not match.

    Example:

    >>> images, labels = np.zeros((20, 8, 8, 3)), np.arange(20) % 2
    >>> figure, metrics = gradient_panels("cifar_resnet20_s4u1", images, labels)  # doctest: +SKIP
    """
    check_has_basis_norm(name)
    if len(images) < 2 or len(images) != len(labels):
        raise UserError(
            f"Expected several images, each with a label, not {len(images)} and {len(labels)}."
        )
    order = np.random.default_rng(seed).permutation(len(images))
    images, labels = np.asarray(images)[order], np.asarray(labels)[order]
    held_out = max(len(images) // 10, 1)
    training, validation = (
        (images[held_out:], labels[held_out:]),
        (images[:held_out], labels[:held_out]),
    )
    steps = epochs * math.ceil(len(training[0]) / batch_size)
    decay = parse_name(name).family.protocol.weight_decay

    figure, rows = Figure(figsize=(10, 7), layout="constrained"), []
    panels = figure.subplots(2, 2, sharex=True, sharey=True).flat
    for axes, (penalty, norm) in zip(
        panels, itertools.product((False, True), repeat=2), strict=True
    ):
        keras.utils.set_random_seed(seed)
        model = build_network(
            name,
            int(labels.max()) + 1,
            images.shape[1:],
            ortho_weight=10 * penalty,
            basis_norm=norm,
        )
        loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
        model.compile(MomentumSGD(short_schedule(0.1, steps), weight_decay=decay), loss)
        flow = GradientFlow(*training, every=max(min(steps // 10, 10), 1), batch_size=batch_size)
        model.fit(*training, batch_size, epochs, verbose=0, callbacks=[flow])
        flow.plot(axes)
        axes.set_title(f"Basis BN {'on' if norm else 'off'}, penalty {'on' if penalty else 'off'}")
        axes.label_outer()
        batches = np.array_split(validation[0], math.ceil(held_out / batch_size))
        answers = np.concatenate([model(batch) for batch in batches]).argmax(1)
        similarities = [mean_off_diagonal(s["basis"]) for s in cosine_similarities(model).values()]
        rows.append(
            {
                "basis_norm": norm,
                "penalty": penalty,
                "mean_gradient": float(np.mean(list(flow.mean.values()))),
                "largest_gradient": float(np.mean(list(flow.largest.values()))),
                "basis_similarity": float(np.mean(similarities)),
                "val_top1": float(np.mean(answers == validation[1])),
            }
        )
    return figure, rows
