"""How alike a model's basis filters are, and how alike its coefficients."""

import keras
import numpy as np
from matplotlib.figure import Figure

from keras_sharedbasis.graph.steps import Graph, basis_of
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.utils.errors import UserError


def _absolute_cosines(columns: np.ndarray) -> np.ndarray:
    units = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-30)
    return np.abs(units.T @ units)


def mean_off_diagonal(matrix: np.ndarray) -> float:
    """Over the pairs that have a similarity."""
    pairs = matrix[~np.eye(len(matrix), dtype=bool) & ~np.isnan(matrix)]
    return float(pairs.mean(dtype="float64")) if pairs.size else 0.0


def cosine_similarities(model: keras.Model) -> dict[str, dict[str, np.ndarray]]:
    """How alike the filters of each basis are, and how alike the coefficients on it.

    Args:
        model: A model with at least one `SharedBasis`.

    Returns:
        By the name of each basis, matrices of absolute cosine similarity. `"basis"` compares its
        filters. `"coefficients"` compares the mixes of them that make each output filter of each
        layer, in the layers' order, and is absent if those layers have none. Layers that use
        separate ranges of a basis, as in a `_double` model, cannot be compared: those entries are
        NaN.

    Raises:
        UserError: If the model has no basis.

    Example:

    >>> stage = cosine_similarities(create_model("cifar_resnet20_s8u1"))["stage1_basis"]
    >>> stage["basis"].shape, stage["coefficients"].shape
    ((8, 8), (64, 64))
    """
    users: dict[SharedBasis, list[CoefficientConv]] = {}
    for step in {id(step.operation): step for step in Graph(model).steps}.values():
        conv = step.operation
        if isinstance(conv, CoefficientConv) and (basis := basis_of(step)) is not None:
            users.setdefault(basis, [])
            if conv.coefficients is not None:
                users[basis].append(conv)
    if not users:
        raise UserError(f'Model "{model.name}" has no shared basis. Give a shared model.')
    similarities = {}
    for basis, convs in users.items():
        matrices = {"basis": _absolute_cosines(basis.kernel.numpy().reshape(-1, basis.rank))}
        if convs:
            matrices["coefficients"] = _coefficient_cosines(convs, basis.rank)
        similarities[basis.name] = matrices
    return similarities


def _coefficient_cosines(convs: list[CoefficientConv], rank: int) -> np.ndarray:
    blocks = []
    for conv in convs:
        coefficients = keras.ops.convert_to_numpy(conv.coefficients).reshape(-1, conv.filters)
        block = np.full((coefficients.shape[1], rank), np.nan, "float32")
        conv.shared_filters(block)[:] = coefficients[conv.unique_rank :].T
        blocks.append(block)
    mixes = np.vstack(blocks)
    is_used = (~np.isnan(mixes)).astype("float32")
    have_common_filters = is_used @ is_used.T > 0
    return np.where(have_common_filters, _absolute_cosines(np.nan_to_num(mixes).T), np.nan)


def plot_similarities(model: keras.Model) -> Figure:
    """Draw `cosine_similarities` as heat maps.

    Args:
        model: A model with at least one `SharedBasis`.

    Returns:
        A figure with a column for each basis. Pairs that cannot be compared are left blank.

    Raises:
        UserError: If the model has no basis.

    Example:

    >>> plot_similarities(create_model("cifar_resnet20_s8u1")).savefig("similarity.png")
    """
    similarities = cosine_similarities(model)
    rows, columns = max(map(len, similarities.values())), len(similarities)
    figure = Figure(figsize=(3 * columns + 1, 3.1 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for column, (name, matrices) in enumerate(similarities.items()):
        for axes, (kind, matrix) in zip(grid[:, column], matrices.items(), strict=False):
            image = axes.imshow(matrix, vmin=0, vmax=1, cmap="magma")
            title = f"{name}\n{kind}: mean {mean_off_diagonal(matrix):.3f}"
            axes.set_title(title, fontsize=10, parse_math=False)
    figure.colorbar(image, ax=grid, label="|cosine similarity|", shrink=0.8)
    return figure
