"""Fitting a shared preset to its trained baseline, on a run's training images."""

import itertools
from collections.abc import Iterator

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration, batch_size_for
from keras_sharedbasis.data.pipeline.labelled import LabelledExamples
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.training.feature_distillation import distil_features
from keras_sharedbasis.weights.from_baseline.norms import measure_norms
from keras_sharedbasis.weights.from_baseline.start import start_from_baseline

_FITTING_IMAGES, _IMAGES_FOR_NORMS = 512, 128
_DISTILLING_BATCH, _DISTILLING_STEPS, _FEWEST_STEPS = 8, 192, 16
_MAX_PASSES = 4  # over a small set, for fitting and again for distilling


def fit_to_baseline(
    model: keras.Model,
    baseline: keras.Model,
    with_head: bool,
    examples: LabelledExamples,
    seed: int,
) -> None:
    """Fill a float32 preset, on images that are augmented as they will be in training."""
    images, most = _augmented(examples, seed), _MAX_PASSES * len(examples)
    prepare = signature_of(baseline).prepare

    def take(count: int) -> np.ndarray:
        return np.stack(list(itertools.islice(images, count)))

    stored = take(min(_FITTING_IMAGES, most))
    calibration = Calibration(stored, lambda x: np.asarray(prepare(x)), np.arange(len(stored)))
    start_from_baseline(model, baseline, with_head, calibration)

    batch_size = min(batch_size_for(stored.shape[1:]), _DISTILLING_BATCH)
    batches = (prepare(take(batch_size)) for _ in itertools.count())
    if (steps := min(_DISTILLING_STEPS, most // batch_size)) >= _FEWEST_STEPS:
        distil_features(model, baseline, batches, steps)
    measure_norms(model, calibration.subset(slice(_IMAGES_FOR_NORMS)).even_batches())


def _augmented(examples: LabelledExamples, seed: int) -> Iterator[np.ndarray]:
    """The readable images in a seeded order, round and round, with new crops each time."""
    rng = np.random.default_rng(seed)
    while True:
        examples.first_readable()  # refuses a split with nothing left to read
        for index in rng.permutation(len(examples)).tolist():
            if example := examples.try_load(index, rng):
                yield example["images"]
