"""`share`: from a trained network to a smaller and faster one."""

import collections
import functools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np

from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.graph.profiling import profile
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import Graph, as_functional
from keras_sharedbasis.layers.basis import check_ortho_weight
from keras_sharedbasis.sharing import budget
from keras_sharedbasis.sharing.distillation import distill
from keras_sharedbasis.sharing.measurements import Measurements
from keras_sharedbasis.sharing.options import smallest
from keras_sharedbasis.sharing.referee import Referee
from keras_sharedbasis.sharing.report import ShareReport, compare
from keras_sharedbasis.sharing.rescaling import rescale
from keras_sharedbasis.sharing.rewriting import Rewriter, fit_group
from keras_sharedbasis.sharing.sites import Site
from keras_sharedbasis.sharing.survey import Survey, parameters_in
from keras_sharedbasis.utils.errors import UserError, check_integer
from keras_sharedbasis.utils.startup import require_tensorflow

_HELD_OUT = 0.1, 500  # a share of the images, and a limit
_CHECKS = 0.2, 128
_FEWEST_TO_SPLIT = 20  # with fewer, the losses are measured on the images that gave the moments
_MOST_FOR_MOMENTS = 1024
_MOST_STREAMED = 5000


def share(
    model: keras.Model,
    calibration_images: Any,
    max_parameters: float | None = None,
    *,
    max_macs: float | None = None,
    distill_minutes: float | None = None,
    keep_frozen: bool = False,
    skip: Iterable[str] = (),
    distill_epochs: int = 0,
    ortho_weight: float = 10.0,
    verbose: bool = True,
) -> keras.Model:
    """Make a smaller, faster, trainable model from a trained one, which is left untouched.

    Convolutions and dense layers become a few filters and the coefficients that mix them. Layers
    of one shape share a basis of filters where that pays. The budget goes where it loses least,
    and no layer's MACs grow. For the report, or for several budgets, use `Conversion`.

    Args:
        model: Any built model with one input. Nested models are laid flat.
        calibration_images: A few hundred typical inputs, as the model takes them: an array, a
            `tf.data.Dataset` or another iterable of batches. Labels are ignored. A tenth is held
            out, to measure the agreement with `model`. Distillation gains from thousands.
        max_parameters: The most that `profile` may count as the result's `total_parameters`, or
            below 1, a fraction of the model's.
        max_macs: Likewise for multiply-accumulates. At least one of the two budgets is needed.
        distill_minutes: Time to spend, after the fit, on training the result towards `model`.
            The state that is best on images kept aside is returned, which may be the first.
        keep_frozen: Whether frozen layers stay frozen in the result. They are converted either way.
        skip: The names of layers, blocks or nested models to leave as they are.
        distill_epochs: A limit on distillation in passes over the images, which repeats exactly.
        ortho_weight: λ, for the result's later training.
        verbose: Print the report.
    """
    conversion = Conversion(model, calibration_images, keep_frozen=keep_frozen, skip=skip)
    shared, report = conversion.within(
        max_parameters,
        max_macs=max_macs,
        distill_minutes=distill_minutes,
        distill_epochs=distill_epochs,
        ortho_weight=ortho_weight,
    )
    if verbose:
        print(report)
    return shared


class Conversion:
    """A model and its images, which are measured once for any number of budgets.

    The arguments are those of `share`. Do not train `model` while the conversion is in use.

    Example:

    >>> from keras import layers
    >>> model = keras.Sequential([keras.Input((8, 8, 3)), layers.Flatten(), layers.Dense(32)])
    >>> conversion = Conversion(model, np.random.rand(50, 8, 8, 3))
    >>> smaller, report = conversion.within(max_parameters=0.5)
    >>> report.parameters_before, report.parameters_after
    (6176, 2944)
    """

    def __init__(
        self,
        model: keras.Model,
        calibration_images: Any,
        *,
        keep_frozen: bool = False,
        skip: Iterable[str] = (),
    ) -> None:
        require_tensorflow("share")
        if not isinstance(model, keras.Model):
            raise UserError(f"Expected a Keras model, but received {type(model).__name__}.")
        self._original, self._source = model, calibration_images
        self._as_graph = as_functional(model, whole=True)
        self._signature = signature_of(self._as_graph)
        shape: Any = self._signature.shape
        # A stream is not read until a budget has been accepted, unless only it can tell the size.
        if None in shape or hasattr(calibration_images, "shape"):
            shape = self._images[0].shape[1:]
        noise = np.random.default_rng(0).uniform(0, 255, (2, *shape))
        self._sample = noise.astype(self._signature.dtype)
        self._survey = Survey(self._as_graph, self._sample, keep_frozen, skip)
        self._check_copy()

    def within(
        self,
        max_parameters: float | None = None,
        *,
        max_macs: float | None = None,
        distill_minutes: float | None = None,
        distill_epochs: int = 0,
        ortho_weight: float = 10.0,
        use_bases: bool = True,
    ) -> tuple[keras.Model, ShareReport]:
        """The converted model and its report. Without `use_bases`, each layer is on its own."""
        _check_arguments(max_parameters, max_macs, distill_minutes, distill_epochs)
        check_ortho_weight(ortho_weight)
        survey, for_speed = self._survey, max_macs is not None
        limits = self._limits(max_parameters, max_macs)
        held_out, _, images = self._images
        plans, fits = [], []
        if limits is not None:
            measured = self._measurements
            # A basis saves parameters and never arithmetic.
            groups = measured.list_options(use_bases and max_parameters is not None, for_speed)
            plans = budget.allocate(groups, limits, for_speed)
            fits = [f for p in plans for f in fit_group(p, measured.layers, measured.mean_patches)]
        rewriter, run = Rewriter(survey.graph, fits, ortho_weight), None
        shared = rewriter.model
        if fits:
            referee = self._referee
            first_losses, first_state = referee.losses(shared), shared.get_weights()
            rescale(survey.graph, rewriter, fits, images.subset(slice(_MOST_FOR_MOMENTS)))
            if not referee.losses(shared).mean() < first_losses.mean():
                shared.set_weights(first_state)
            if distill_minutes or distill_epochs:
                stepper = measured.stepper(rewriter, fits)
                run = distill(shared, stepper, referee, images, distill_epochs, distill_minutes)
        if survey.copy is not survey.teacher:  # back to the model's own precision
            shared = Rewriter(Graph(survey.copy), fits, ortho_weight, survey.in_copy).model
            shared.set_weights(rewriter.model.get_weights())
        after = profile(shared, self._sample.shape[1:])
        return shared, ShareReport(
            survey.parameters,
            after.total_parameters,
            survey.macs,
            after.macs,
            [self._measurements.describe(plan) for plan in plans],
            *self._unconverted({fit.form.site for fit in fits}),
            survey.thawed,
            run,
            **compare(self._original, shared, self._signature, held_out),
        )

    @functools.cached_property
    def _images(self) -> tuple[Calibration, Calibration, Calibration]:
        """Those to report on, those to choose on, and those to fit on."""
        source = self._source() if callable(self._source) else self._source
        images = as_calibration(source, self._as_graph, minimum=2, limit=_MOST_STREAMED)
        held_out, rest = _split(images, *_HELD_OUT)
        if len(rest) < _FEWEST_TO_SPLIT:
            return held_out, rest, rest
        return held_out, *_split(rest, *_CHECKS)

    @functools.cached_property
    def _measurements(self) -> Measurements:
        _, checks, images = self._images
        images = images.subset(slice(_MOST_FOR_MOMENTS))
        return Measurements(self._survey, self._signature, images, checks)

    @functools.cached_property
    def _referee(self) -> Referee:
        return Referee(self._survey.teacher, self._signature, self._images[1])

    def _check_copy(self) -> None:
        """A layer may depend on something that no copy can have, such as its own identity."""

        def outputs(model: keras.Model) -> np.ndarray:
            results = keras.tree.flatten(model(self._sample, training=False))
            return np.concatenate([np.asarray(y, "float64").ravel() for y in results])

        def agree(a: np.ndarray, b: np.ndarray) -> bool:
            return np.allclose(a, b, 1e-3, 1e-3 * np.abs(np.nan_to_num(b)).max(), equal_nan=True)

        expected = outputs(self._original)
        # Nothing can be told of a model that is random even at inference.
        is_same = agree(outputs(self._survey.copy), expected)
        if not is_same and agree(outputs(self._original), expected):
            raise UserError(
                f'A copy of model "{self._original.name}" gives other outputs than the model. '
                "Keep each layer's state in its own attributes, and the model's code in layers."
            )

    def _limits(self, max_parameters: float | None, max_macs: float | None) -> np.ndarray | None:
        """The parameters and MACs that the sites may have, or None if the model is within both."""
        survey = self._survey
        whole = np.array([survey.parameters, survey.macs])
        allowed = np.minimum(list(map(budget.as_count, (max_parameters, max_macs), whole)), whole)
        if np.array_equal(allowed, whole):
            return None
        fixed = whole - sum(np.array([site.parameters, site.macs]) for site in survey.sites)
        least = [smallest(site, max_macs is not None) for site in survey.sites]
        floor = fixed + sum(np.array([choice.parameters, choice.macs]) for choice in least)
        for unit, limit, lowest in zip(("parameters", "MACs"), allowed, floor, strict=True):
            if limit < lowest:
                raise UserError(
                    f'"{self._original.name}" cannot be brought down to {limit:,} {unit}. The '
                    f"smallest reachable size is {lowest:,} {unit}{self._main_obstacle()}; "
                    "allow well over that."
                )
        return allowed - fixed

    def _main_obstacle(self) -> str:
        left_out = self._survey.left_out
        layer = max(left_out, key=parameters_in, default=None)
        return "" if layer is None else f' (layer "{layer.name}" stays: {left_out[layer]})'

    def _unconverted(self, converted: set[Site]) -> tuple[dict[str, str], dict[str, int]]:
        kept = [site.layer for site in self._survey.sites if site not in converted]
        reasons = self._survey.left_out | dict.fromkeys(
            kept, "the budget is better saved elsewhere"
        )
        counts = collections.Counter[str]()
        for layer, reason in reasons.items():
            counts[reason] += parameters_in(layer)
        return {layer.name: why for layer, why in reasons.items()}, dict(counts.most_common())


def _split(images: Calibration, fraction: float, most: int) -> tuple[Calibration, Calibration]:
    return images.split(min(fraction, most / len(images)))


def _check_arguments(max_parameters: Any, max_macs: Any, minutes: Any, epochs: Any) -> None:
    if max_parameters is None and max_macs is None:
        raise UserError("Give a budget: max_parameters, max_macs or both.")
    budget.check_budget("max_parameters", max_parameters)
    budget.check_budget("max_macs", max_macs)
    check_integer("distill_epochs", epochs, 0)
    is_number = isinstance(minutes, numbers.Real)
    if minutes is not None and not (is_number and 0 <= minutes < math.inf):
        raise UserError(f"distill_minutes must be 0 or more, not {minutes!r}.")
