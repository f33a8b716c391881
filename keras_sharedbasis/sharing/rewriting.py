"""Building the model that a plan describes."""

import dataclasses
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_sharedbasis.graph.blocks import Chain, patch
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.classifier import Classifier, read_metadata
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.penalty import pool_penalty
from keras_sharedbasis.sharing import fitting
from keras_sharedbasis.sharing.budget import Plan
from keras_sharedbasis.sharing.sites import Form, Site


@dataclasses.dataclass(eq=False)
class Fit:
    """The numbers that stand for one layer's kernel."""

    form: Form
    filters: np.ndarray  # a kernel, with the unique filters first
    mix: np.ndarray  # a kernel
    shift: np.ndarray  # what to add to the outputs
    shared_rank: int


def fit_group(
    plan: Plan, problems: dict[Form, fitting.Layer], mean_patches: dict[Site, np.ndarray]
) -> list[Fit]:
    converted = [(choice.form, choice) for choice in plan.chosen.values() if choice.form]
    if plan.basis:
        users = {problems[f]: c.rank - c.shared_rank for f, c in converted if c.shared_rank}
        shared = fitting.refine_basis(list(users), list(users.values()), plan.basis.filters)
    fits = []
    for form, choice in converted:
        basis = shared if choice.shared_rank else problems[form].kernel[:, :0]
        filters, mix = fitting.factors(problems[form], basis, choice.rank - choice.shared_rank)
        mean = mean_patches[form.site]
        shift = mean.ravel() @ form.site.forms[0].matrix()
        shift -= form.mean_outputs(mean, filters, mix).sum(0)
        fits.append(Fit(form, *form.kernels(filters, mix), shift, choice.shared_rank))
    return fits


def group_name(site: Site) -> str:
    height, width, channels, _ = site.shape
    return f"{height}x{width}_over_{channels}"


@dataclasses.dataclass(eq=False)
class _Replacement:
    links: list[Any]  # the filters' layer, and the coefficients' unless that is the same one
    basis: SharedBasis | None

    def __call__(self, x: Any) -> Any:
        x = x if self.basis is None else [x, self.basis(x)]
        for link in self.links:
            x = link(x)
        return x


class Rewriter:
    """Makes `model`, and replays single steps of the old graph with the new layers.

    Args:
        graph: A flat model, which is not changed.
        fits: What replaces some of its layers.
        layer_of: Its layer for each one that a site names, if the sites are of a twin of it.
    """

    def __init__(
        self,
        graph: Graph,
        fits: list[Fit],
        ortho_weight: float,
        layer_of: dict[keras.Layer, keras.Layer] | None = None,
    ) -> None:
        self._layer_of = layer_of or {}
        self._copy = Copier(graph, float32=False)
        self._bases: dict[str, SharedBasis] = {}
        self._taken = {step.operation.name for step in graph.steps}
        self._new = {self._own(fit.form.site.layer): self._replace(fit) for fit in fits}
        self._blocks: dict[keras.Layer, keras.Layer | None] = {}
        self.model = graph.rebuild(self, f"{graph.name}_converted")
        pool_penalty(ortho_weight, list(self._bases.values()))
        for fit in fits:
            self.assign(fit)

    def __call__(self, step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        if (new := self._new.get(old := step.operation)) is not None:
            return new(keras.tree.flatten((args, kwargs))[0])
        if old not in self._blocks:
            self._blocks[old] = self._patch(old)
        block = self._blocks[old]
        return self._copy(step, args, kwargs) if block is None else block(*args, **kwargs)

    def parts(self, fit: Fit) -> tuple[Any, Any, Any, Any, Any]:
        """The unique filters, basis, coefficients, bias and BN that `fit` became, or None."""
        site = fit.form.site
        new = self._new[self._own(site.layer)]
        first, last = new.links[0], new.links[-1]
        if isinstance(first, CoefficientConv):
            unique = first.unique
        else:
            unique = first.pointwise_kernel if site.is_separable else first.kernel
        return (
            unique,
            None if new.basis is None else new.basis.kernel,
            last.coefficients if isinstance(last, CoefficientConv) else last.kernel,
            last.bias if last.use_bias else None,
            None if site.norm is None else self._copy.clone(self._own(site.norm)),
        )

    def assign(self, fit: Fit) -> None:
        """Give the new layers the coefficients and the shift of `fit`."""
        site, (_, _, mix, bias, norm) = fit.form.site, self.parts(fit)
        mix.assign(fit.mix.reshape(mix.shape))
        if bias is not None:
            bias.assign(site.layer.bias.numpy() + fit.shift)
        elif norm is not None:
            norm.moving_mean.assign(site.norm.moving_mean.numpy() - fit.shift)

    def _own(self, layer: keras.Layer) -> Any:
        return self._layer_of.get(layer, layer)

    def _new_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def _patch(self, block: Any) -> keras.Layer | None:
        def chain(old: keras.Layer) -> Chain:
            options = {"name": old.name, "trainable": old.trainable, "dtype": old.dtype_policy}
            return Chain(self._new[old].links, **options)

        pairs = [(self._copy.clone(a), chain(a)) for a in inner_layers(block) if a in self._new]
        return patch(self._copy.clone(block), pairs) if pairs else None

    def _replace(self, fit: Fit) -> _Replacement:
        form, site = fit.form, fit.form.site
        old, given = self._own(site.layer), site.calls[0].input_shape
        shape = (*[None] * (len(given) - 1), given[-1])
        basis = self._basis(fit, old, shape) if fit.shared_rank else None
        unique = fit.filters[..., : fit.filters.shape[3] - fit.shared_rank]
        is_one_layer = _fits_one_layer(form, old)
        name = old.name if is_one_layer else self._new_name(f"{old.name}_filters")
        first = _filters_layer(form, old, unique.shape[3], basis is not None, is_one_layer, name)
        first.build(shape if basis is None else [shape, basis.kernel.shape])
        if site.is_separable:
            first.set_weights([old.depthwise_kernel.numpy(), unique])
        elif unique.size:
            first.weights[0].assign(unique.reshape(first.weights[0].shape))
        links = [first]
        if not is_one_layer:
            links.append(_mixing_layer(form, old))
            links[1].build((*shape[:-1], fit.filters.shape[3]))
        for link in links:
            link.trainable = old.trainable
        return _Replacement(links, basis)

    def _basis(self, fit: Fit, old: keras.Layer, shape: tuple[int | None, ...]) -> SharedBasis:
        if (group := group_name(fit.form.site)) not in self._bases:
            name, size = self._new_name(f"basis_{group}"), fit.form.filter_shape[:2]
            basis = SharedBasis(fit.shared_rank, size, name=name, dtype=old.dtype_policy)
            basis.build(shape)
            basis.kernel.assign(fit.filters[..., -fit.shared_rank :])
            self._bases[group] = basis
        if not old.trainable:
            self._bases[group].trainable = False
        return self._bases[group]


def _training_options(layer: Any) -> dict[str, Any]:
    """The filters are orthonormal, so the coefficients have the norm that these act on."""
    kernel = "pointwise" if isinstance(layer, layers.SeparableConv2D) else "kernel"
    options = {"activity_regularizer": layer.activity_regularizer}
    for kind in ("regularizer", "constraint"):
        options[f"kernel_{kind}"] = getattr(layer, f"{kernel}_{kind}")
        options[f"bias_{kind}"] = getattr(layer, f"bias_{kind}")
    return options


def _fits_one_layer(form: Form, old: Any) -> bool:
    """Whether a `CoefficientConv` can do all that the old layer did."""
    is_plain = all(option is None for option in _training_options(old).values())
    is_conv = isinstance(old, layers.Conv2D) and not form.site.is_in_block
    return is_conv and is_plain and not form.is_split


def _filters_layer(
    form: Form, old: Any, unique_rank: int, has_basis: bool, mixes_too: bool, name: str
) -> Any:
    options = {"name": name, "dtype": old.dtype_policy}
    if form.site.is_separable:
        kept = ["kernel_size", "strides", "padding", "dilation_rate", "depth_multiplier"]
        kept += ["data_format", "depthwise_regularizer", "depthwise_constraint"]
        options |= {option: getattr(old, option) for option in kept}
        return layers.SeparableConv2D(unique_rank, use_bias=False, **options)
    if isinstance(old, layers.Dense) and not has_basis:
        return layers.Dense(unique_rank, use_bias=False, **options)
    if mixes_too:
        options |= {"activation": old.activation, "use_bias": old.use_bias}
    window = form.windows[0]
    return CoefficientConv(
        form.site.filters if mixes_too else None,
        unique_rank,
        window.strides,
        window.padding,
        window.dilation,
        basis_norm=False,
        kernel_size=window.size,
        **options,
    )


def _mixing_layer(form: Form, old: Any) -> Any:
    """It has the old layer's name, outputs and bias, and where it can be, its class."""
    options = _training_options(old)
    options |= {key: getattr(old, key) for key in ("name", "activation", "use_bias")}
    options["dtype"] = old.dtype_policy
    if isinstance(old, layers.Dense):
        notes = read_metadata(old) if isinstance(old, Classifier) else {}
        return type(old)(old.units, **notes, **options)
    window, kind = form.windows[1], layers.Conv2D if form.site.is_separable else type(old)
    geometry = (window.size, window.strides, window.padding, "channels_last", window.dilation)
    return kind(old.filters, *geometry, **options)
