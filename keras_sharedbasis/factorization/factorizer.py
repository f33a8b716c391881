"""A model's repeated layers, which can be factorised at any number of ranks."""

from collections.abc import Iterable, Sequence
from typing import Any

import keras

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis, check_is_model
from keras_sharedbasis.factorization.applying import apply_factorization, in_original_precision
from keras_sharedbasis.factorization.description import Factorization, Factors
from keras_sharedbasis.factorization.groups import Group, is_group_name, repeated_groups
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs, working_shapes
from keras_sharedbasis.factorization.starts import ImageStart, Start, WeightStart
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import as_functional
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.errors import UserError, did_you_mean, some_of
from keras_sharedbasis.utils.startup import require_tensorflow


class Factorizer:
    """The arguments are those of `factorize`. Making one reads the images, but runs none."""

    def __init__(
        self, model: keras.Model, calibration_images: Any = None, skip: Iterable[str] = ()
    ) -> None:
        check_is_model(model)
        self._functional = functional = as_functional(model, whole=True)
        self.images: Calibration | None = None
        if calibration_images is None:
            self.shapes = working_shapes(functional)
        else:
            require_tensorflow("calibration_images")
            self.images = as_calibration(calibration_images, functional, minimum=2)
            self.shapes = [self.images.shape[1:]]
        layer_names, group_names = _sort_names(functional, skip)
        sample = made_up_inputs(functional, self.shapes, 2)
        self.analysis = analysis = LayerAnalysis(model, sample, skip=layer_names)
        self.groups = _without_skipped(repeated_groups(analysis), group_names, analysis)
        if not self.groups:
            raise UserError(_why_nothing_is_repeated(analysis))

    def measure(self, groups: list[list[Factors]]) -> Start:
        """Calibrate once, for these layers at any ranks up to theirs."""
        if self.images is None:
            return WeightStart(self.analysis, groups, self.shapes)
        signature = signature_of(self._functional)
        if warning := variation_warning(self.images, signature):
            notify(warning)
        return ImageStart(self.analysis, groups, signature, self.images)

    def build(self, layers: Sequence[Factors], ortho_weight: float, start: Start) -> keras.Model:
        """A new model, in which these layers are factorised and fitted to the old ones."""
        factorized = apply_factorization(self.analysis, Factorization(tuple(layers), ortho_weight))
        start.fill(factorized)
        return in_original_precision(self.analysis, factorized)


def _sort_names(model: keras.Model, names: Iterable[str]) -> tuple[list[str], list[str]]:
    """Those of layers, and those of groups."""
    names = [names] if isinstance(names, str) else list(names)
    of_layers = {layer.name for layer in inner_layers(model)}
    of_groups = [name for name in names if name not in of_layers and is_group_name(name)]
    return [name for name in names if name not in of_groups], of_groups


def _without_skipped(groups: list[Group], names: list[str], analysis: LayerAnalysis) -> list[Group]:
    by_name = {group.name: group for group in groups}
    for name in names:
        if name not in by_name:
            raise UserError(
                f'There is no group "{name}" to skip.{did_you_mean(name, by_name)} '
                f"The groups are {some_of(list(by_name), 12)}."
            )
        analysis.leave_out(by_name[name].targets, "skipped")
    return [group for group in groups if group.name not in names]


def _why_nothing_is_repeated(analysis: LayerAnalysis) -> str:
    problem = f'Model "{analysis.teacher.name}" has no repeated layers that could share a basis'
    if not analysis.left_out:
        return f"{problem}: it has no weights."
    largest = max(analysis.left_out, key=lambda layer: adapter_for(layer).count_parameters())
    return (
        f'{problem}. Its largest, "{largest.name}", is left out: {analysis.left_out[largest]}. '
        "A basis needs two layers with the same window and input width. "
        "To shrink single layers, use share()."
    )
