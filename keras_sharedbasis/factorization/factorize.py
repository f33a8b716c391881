"""`factorize`: from any Keras model to the paper's form of it."""

from collections.abc import Iterable
from typing import Any

import keras

from keras_sharedbasis.adapters.table import adapter_for
from keras_sharedbasis.data.calibration import Calibration, as_calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis, check_is_model
from keras_sharedbasis.factorization.applying import apply_factorization, in_original_precision
from keras_sharedbasis.factorization.description import Factorization, Factors
from keras_sharedbasis.factorization.groups import (
    Group,
    Ranks,
    is_group_name,
    ranks_by_group,
    repeated_groups,
)
from keras_sharedbasis.factorization.made_up_inputs import made_up_inputs, working_shapes
from keras_sharedbasis.factorization.starts import start_from_images, start_from_weights
from keras_sharedbasis.factorization.summary import change_line, tally_reasons, unconverted_lines
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.profiling import count_all_parameters, list_calls
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.graph.steps import Graph, as_functional
from keras_sharedbasis.inference.variation import variation_warning
from keras_sharedbasis.layers.basis import check_ortho_weight
from keras_sharedbasis.utils.console import format_table, notify, printable
from keras_sharedbasis.utils.errors import UserError, did_you_mean, some_of
from keras_sharedbasis.utils.startup import require_tensorflow

_SHARED_RANK, _UNIQUE_RANK = 0.5, 0


def factorize(
    model: keras.Model,
    shared_rank: Ranks = _SHARED_RANK,
    unique_rank: Ranks = _UNIQUE_RANK,
    *,
    calibration_images: Any = None,
    skip: Iterable[str] = (),
    ortho_weight: float = 10.0,
    verbose: bool = True,
) -> keras.Model:
    """The shared-basis form of any built model, trained or not. The original is left untouched.

    Convolutions with the same window and input width are a group, and so are pointwise and dense
    layers of the same shape, inside custom blocks too. Each group gets one basis, and each of its
    layers becomes `[unique filters, basis] -> BN -> coefficients`, fitted to the old kernel. The
    result is an approximation that is meant to be trained, so frozen layers are unfrozen. To
    shrink a model with no training, use `share`.

    Args:
        model: Any built model. Nested models are laid flat.
        shared_rank: The size of each basis. An integer is a count, and a float is a fraction of
            the group's width: its input channels, or its outputs if those are fewer. A dictionary
            gives ranks by the name of a group, or of a layer in it; other groups get the default.
        unique_rank: Likewise, the filters that each layer keeps to itself.
        calibration_images: A few hundred typical inputs, as in `share`. A trained model keeps far
            more of its function with them. They need the TensorFlow backend and a single input.
        skip: The names of layers, blocks, nested models or groups to leave as they are. In a
            layer's name, `*` matches any text.
        ortho_weight: λ, the strength of the orthogonality penalty. 0 turns it off.
        verbose: Print the groups and their ranks.

    Returns:
        A functional model with the inputs and outputs of `model`, which adds the penalty to its
        loss. It is not compiled.

    Raises:
        UserError: If no layer is repeated, or a rank is impossible.

    Example:

    >>> convs = [keras.layers.Conv1D(16, 3, padding="causal", name=name) for name in "abc"]
    >>> shared = factorize(keras.Sequential([keras.Input((100, 16)), *convs]), shared_rank=4)
    group      width  basis  unique  before  after  layers
    3_over_16     16      4       0   2,304    408  a, b, c
    Parameters: 2,352 -> 456 (19.4%)
    MACs: 230,400 -> 76,800 (33.3%)
    With no calibration_images, a trained model keeps less of its function. Train the result.
    """
    check_is_model(model)
    check_ortho_weight(ortho_weight)
    functional, images = as_functional(model, whole=True), None
    if calibration_images is None:
        shapes = working_shapes(functional)
    else:
        require_tensorflow("calibration_images")
        images = as_calibration(calibration_images, functional, minimum=2)
        shapes = [images.shape[1:]]
    layer_names, group_names = _sort_names(functional, skip)
    analysis = LayerAnalysis(model, made_up_inputs(functional, shapes, 2), skip=layer_names)
    groups = _without_skipped(repeated_groups(analysis), group_names, analysis)
    if not groups:
        raise UserError(_why_nothing_is_repeated(analysis))
    shared = ranks_by_group("shared_rank", shared_rank, _SHARED_RANK, groups)
    unique = ranks_by_group("unique_rank", unique_rank, _UNIQUE_RANK, groups)
    layers = {group: group.factors(shared[group], unique[group]) for group in groups}

    every = tuple(factors for of_group in layers.values() for factors in of_group)
    factorized = apply_factorization(analysis, Factorization(every, ortho_weight))
    if images is None:
        start_from_weights(analysis, factorized, shapes)
    else:
        signature = signature_of(functional)
        if warning := variation_warning(images, signature):
            notify(warning)
        start_from_images(analysis, factorized, signature, images)
    result = in_original_precision(analysis, factorized)
    if verbose:
        macs = sum(call.macs for call in list_calls(Graph(result), shapes))
        print(_summary(analysis, layers, count_all_parameters(result), macs, images))
    return result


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


def _summary(
    analysis: LayerAnalysis,
    layers: dict[Group, list[Factors]],
    parameters: int,
    macs: int,
    images: Calibration | None,
) -> str:
    rows = []
    for group, factors in layers.items():
        basis = factors[0].basis
        before = sum(target.parameters for target in group.targets)
        after = sum(each.parameters for each in factors) + (basis.parameters if basis else 0)
        counts = (group.width, factors[0].shared_rank, factors[0].unique_rank, before, after)
        rows.append((group.name, *(f"{count:,}" for count in counts)))
    table = format_table(("group", "width", "basis", "unique", "before", "after"), rows)
    members = ["layers", *(some_of(group.layer_names, 3) for group in layers)]
    lines = [f"{row}  {names}" for row, names in zip(table.splitlines(), members, strict=True)]
    lines += unconverted_lines(*tally_reasons(analysis.left_out), analysis.parameters)
    if analysis.unfrozen:
        lines.append(f"Frozen layers were unfrozen: {some_of(analysis.unfrozen)}.")
    lines.append(change_line("Parameters", analysis.parameters, parameters))
    lines.append(change_line("MACs", analysis.macs, macs))
    if images is None:
        lines.append(
            "With no calibration_images, a trained model keeps less of its function. "
            "Train the result."
        )
    return "\n".join(map(printable, lines))
