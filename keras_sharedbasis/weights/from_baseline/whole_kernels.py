"""The start of a preset whose blocks share whole kernels, from the baseline's weights alone.

There are no coefficients to tell such blocks apart, and the kernels of a trained stage have little
in common. So each stage's first shared block, the reference, gives the stage its kernels and
computes what it did. The others are fitted around those kernels, and begin with a small output.
"""

import keras
import numpy as np
from scipy.optimize import linear_sum_assignment

from keras_sharedbasis.weights.from_baseline.blocks import IDLE_GATE, Block, stages_of
from keras_sharedbasis.weights.from_baseline.copying import copy_by_name, ordinary_layers
from keras_sharedbasis.weights.from_baseline.norms import adapt_to_gains

_RESIDUAL_SCALE = 0.1


def start_whole_kernels(model: keras.Model, baseline: keras.Model) -> None:
    """Fill all of `model` but its head."""
    stages = zip(stages_of(model, model.name), stages_of(baseline, model.name), strict=True)
    filled: set[keras.Layer] = set()
    for blocks, old_blocks in stages:
        for block, old in zip(blocks, old_blocks, strict=True):
            if not block.is_shared:
                continue
            reference = old_blocks[1]
            _fill(block, reference)
            if block.borrows_kernels:
                _set_apart(block, old, reference)
            if "attention" in block.layers:
                _open_gate(block)
            filled.update(block.layers.values())
    copy_by_name(baseline, [layer for layer in ordinary_layers(model) if layer not in filled])


def _fill(block: Block, reference: Block) -> None:
    """Make `block` compute what the reference does, or a part of it if it has fewer filters."""
    _assign(block, 1, reference["conv1"].kernel.numpy(), reference["bn1"].get_weights())
    kept: np.ndarray | slice = slice(None)
    if getattr(reference["conv2"], "groups", 1) > 1:
        kept = _fill_grouped(block, reference)
    else:
        _assign(block, 2, reference["conv2"].kernel.numpy(), reference["bn2"].get_weights())
    _assign(block, 3, reference["conv3"].kernel.numpy()[:, :, kept], reference["bn3"].get_weights())


def _assign(block: Block, number: int, kernel: np.ndarray, norm: list[np.ndarray]) -> None:
    """Set a convolution and its BN. A basis gets filters of norm 1, as its penalty wants."""
    scales = 1 / _norms(kernel) if block.basis(f"conv{number}") else 1
    block.kernel(f"conv{number}").assign(kernel * scales)
    block[f"bn{number}"].set_weights(norm)
    adapt_to_gains(block[f"bn{number}"], scales)


def _norms(kernel: np.ndarray) -> np.ndarray:
    """Of each filter. One that weight decay has all but erased counts as a small one."""
    norms = np.linalg.norm(kernel.reshape(-1, kernel.shape[-1]), axis=0)
    return np.maximum(norms, 1e-3 * norms.max()) if norms.any() else norms + 1


def _fill_grouped(block: Block, reference: Block) -> np.ndarray:
    """Give ResNeXt's fewer filters the best of the reference's. Returns which they are.

    A new filter can stand for an old one as far as its group reads the same channels.
    """
    old = reference["conv2"]
    dense = _ungrouped(old.kernel.numpy(), old.groups)
    width = dense.shape[2]
    parts = [part for part in ("unique", "conv2") if part in block.layers]
    reads = []  # for each new filter, the channels of its group
    for part in parts:
        _, _, channels, filters = block.kernel(part).shape
        groups = np.arange(filters) // (filters * channels // width)
        reads += [slice(group * channels, (group + 1) * channels) for group in groups]

    energy = np.square(dense / _norms(dense)).sum((0, 1))
    effect = np.abs(reference["bn2"].gamma.numpy())
    effect = effect * np.linalg.norm(reference["conv3"].kernel.numpy()[0, 0], axis=1)
    worth = np.stack([energy[channels].sum(0) * effect for channels in reads])
    _, kept = linear_sum_assignment(worth, maximize=True)

    filters = [dense[:, :, channels, index] for channels, index in zip(reads, kept, strict=True)]
    scales = []
    for part in parts:
        count = block.kernel(part).shape[-1]
        kernel, filters = np.stack(filters[:count], -1), filters[count:]
        scales.append(1 / _norms(kernel))
        block.kernel(part).assign(kernel * scales[-1])
    block["bn2"].set_weights([weight[kept] for weight in reference["bn2"].get_weights()])
    adapt_to_gains(block["bn2"], np.concatenate(scales))
    return kept


def _ungrouped(kernel: np.ndarray, groups: int) -> np.ndarray:
    """The ordinary kernel that does what a grouped one does."""
    *window, channels, filters = kernel.shape
    by_group = kernel.reshape(*window, channels, groups, -1)
    dense = np.einsum("hwcgf,kg->hwkcgf", by_group, np.eye(groups, dtype=kernel.dtype))
    return dense.reshape(*window, groups * channels, filters)


def _set_apart(block: Block, old: Block, reference: Block) -> None:
    """Turn a copy of the reference into a block that reads and adds what its old self did."""
    if block.basis("conv1") is None:
        _align_first_convolution(block, old, reference)
    last = block["bn3"]
    last.gamma.assign(last.gamma * _RESIDUAL_SCALE)
    last.beta.assign(old["bn3"].beta)


def _align_first_convolution(block: Block, old: Block, reference: Block) -> None:
    """Each input of the shared kernel gets the old filter that is most like the reference's."""

    def directions(of: Block) -> np.ndarray:
        kernel = of["conv1"].kernel.numpy()
        return kernel[0, 0] / _norms(kernel) * np.sign(of["bn1"].gamma.numpy())

    _, order = linear_sum_assignment(directions(reference).T @ directions(old), maximize=True)
    gamma, _, mean, variance = (weight[order] for weight in old["bn1"].get_weights())
    size, beta = np.abs(reference["bn1"].gamma.numpy()), reference["bn1"].beta.numpy()
    norm = [np.copysign(size, gamma), beta, mean, variance]
    _assign(block, 1, old["conv1"].kernel.numpy()[..., order], norm)


def _open_gate(block: Block) -> None:
    """The baseline has no channel attention, so it begins by treating all channels alike."""
    block["attention"].set_weights([np.zeros_like(w) for w in block["attention"].get_weights()])
    for variable in (block["bn3"].gamma, block["bn3"].beta):
        variable.assign(variable / IDLE_GATE)
