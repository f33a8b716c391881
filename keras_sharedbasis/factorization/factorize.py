"""`factorize`: from any Keras model to the paper's form of it."""

from collections.abc import Iterable
from typing import Any

import keras

from keras_sharedbasis.data.calibration import Calibration
from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.factorizer import Factorizer
from keras_sharedbasis.factorization.groups import (
    Group,
    Ranks,
    ranks_by_group,
)
from keras_sharedbasis.factorization.starts import by_basis
from keras_sharedbasis.factorization.summary import change_line, tally_reasons, unconverted_lines
from keras_sharedbasis.graph.profiling import count_all_parameters, list_calls
from keras_sharedbasis.graph.steps import Graph
from keras_sharedbasis.layers.basis import check_ortho_weight
from keras_sharedbasis.utils.console import format_table, printable
from keras_sharedbasis.utils.errors import some_of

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
    check_ortho_weight(ortho_weight)
    factorizer = Factorizer(model, calibration_images, skip)
    groups = factorizer.groups
    shared = ranks_by_group("shared_rank", shared_rank, _SHARED_RANK, groups)
    unique = ranks_by_group("unique_rank", unique_rank, _UNIQUE_RANK, groups)
    layers = {group: group.factors(shared[group], unique[group]) for group in groups}
    every = [factors for of_group in layers.values() for factors in of_group]
    result = factorizer.build(every, ortho_weight, factorizer.measure(by_basis(every)))
    if verbose:
        macs = sum(call.macs for call in list_calls(Graph(result), factorizer.shapes))
        parameters = count_all_parameters(result)
        print(_summary(factorizer.analysis, layers, parameters, macs, factorizer.images))
    return result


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
