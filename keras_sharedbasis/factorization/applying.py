"""Building the model that a `Factorization` describes. Its new weights are random."""

import dataclasses
from typing import Any

import keras

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Basis, Factorization, Factors
from keras_sharedbasis.graph.blocks import patch
from keras_sharedbasis.graph.chain import Chain, call_in_turn
from keras_sharedbasis.graph.private_api import inner_layers
from keras_sharedbasis.graph.steps import Copier, Graph, Step
from keras_sharedbasis.layers.basis import SharedBasis
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.coefficient_conv import CoefficientConv
from keras_sharedbasis.layers.penalty import pool_penalty


@dataclasses.dataclass(frozen=True, eq=False)
class Replacement:
    """The layers that stand for one old layer, and their variables by role."""

    links: list[keras.Layer]  # in running order
    basis: SharedBasis | None
    filters_layer: Any
    basis_norm: BatchNorm | None
    following_norm: keras.layers.BatchNormalization | None  # the copy of `Target.norm`

    @property
    def unique(self) -> keras.Variable | None:
        layer = self.filters_layer
        return layer.unique if isinstance(layer, CoefficientConv) else layer.kernel

    @property
    def coefficients(self) -> keras.Variable:
        layer = self.links[-1]
        return layer.coefficients if isinstance(layer, CoefficientConv) else layer.kernel

    @property
    def bias(self) -> keras.Variable | None:
        return self.links[-1].bias if self.links[-1].use_bias else None


def apply_factorization(analysis: LayerAnalysis, factorization: Factorization) -> "FactorizedModel":
    """A float32 copy of the analysed model, with new layers for those that are factorised."""
    return FactorizedModel(analysis.graph, factorization, {})


def in_original_precision(analysis: LayerAnalysis, factorized: "FactorizedModel") -> keras.Model:
    """The factorised model, with each layer computing in the type that it had."""
    if analysis.copy is analysis.teacher:
        return factorized.model
    model = FactorizedModel(Graph(analysis.copy), factorized.factorization, analysis.in_copy).model
    model.set_weights(factorized.model.get_weights())
    return model


class FactorizedModel:
    """The new `model`, and which of its layers stand for which old ones.

    Args:
        graph: A flat model, which is not changed.
        factorization: What replaces some of its layers.
        layer_of: The graph's layer for each one that a target names, if those are of a copy.
    """

    def __init__(
        self, graph: Graph, factorization: Factorization, layer_of: dict[keras.Layer, keras.Layer]
    ) -> None:
        self.factorization, self._layer_of = factorization, layer_of
        self._copy = Copier(graph, float32=False)
        self._taken_names = {step.operation.name for step in graph.steps}
        self._bases: dict[Basis, SharedBasis] = {}
        self._blocks: dict[keras.Layer, keras.Layer] = {}
        self._replacements = {
            self._own(factors.target.layer): self._replace(factors)
            for factors in factorization.layers
        }
        self.model = graph.rebuild(self.run_step, f"{graph.name}_converted")
        pool_penalty(factorization.ortho_weight, list(self._bases.values()))

    def replacement_of(self, factors: Factors) -> Replacement:
        return self._replacements[self._own(factors.target.layer)]

    def run_step(self, step: Step, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run one step of the old graph with the new layers, on real or symbolic tensors."""
        old = step.operation
        if new := self._replacements.get(old):
            x = keras.tree.flatten((args, kwargs))[0]
            return call_in_turn(new.links, x, None if new.basis is None else new.basis(x))
        inside = [layer for layer in inner_layers(old) if layer in self._replacements]
        if not inside:
            return self._copy(step, args, kwargs)
        if old not in self._blocks:
            edit = [(self._copy.clone(layer), self._chain(layer)) for layer in inside]
            self._blocks[old] = patch(self._copy.clone(old), edit)
        bases = dict.fromkeys(self._replacements[layer].basis for layer in inside)
        x = next(leaf for leaf in keras.tree.flatten((args, kwargs)) if hasattr(leaf, "shape"))
        if kernels := {basis.name: basis(x) for basis in bases if basis is not None}:
            kwargs = {**kwargs, "shared_bases": kwargs.get("shared_bases", {}) | kernels}
        return self._blocks[old](*args, **kwargs)

    def _own(self, layer: keras.Layer) -> Any:
        return self._layer_of.get(layer, layer)

    def _new_name(self, name: str) -> str:
        while name in self._taken_names:
            name += "_"
        self._taken_names.add(name)
        return name

    def _chain(self, old: keras.Layer) -> Chain:
        new = self._replacements[old]
        basis = None if new.basis is None else new.basis.name
        return Chain(
            new.links, basis, name=old.name, trainable=old.trainable, dtype=old.dtype_policy
        )

    def _replace(self, factors: Factors) -> Replacement:
        target = factors.target
        old = self._own(target.layer)
        adapter = type(target.adapter)(old)
        *positions, channels = target.calls[0].input_shapes[0]
        free = [None] * len(positions)
        basis = self._basis(factors.basis, old) if factors.basis else None

        before = adapter.layer_before_kernel((*free, channels))
        if before is not None:
            before.name = self._new_name(before.name)
        is_one_layer = _is_one_layer(factors, adapter.may_become_one_layer(factors.basis_norm))
        name = old.name if is_one_layer else self._new_name(f"{old.name}_filters")
        first = None
        if not (is_one_layer or factors.basis):
            first = adapter.own_filters_layer(factors.rank, name=name, dtype=old.dtype_policy)
        if first is None:
            first = _coefficient_conv(factors, old, name, has_coefficients=is_one_layer)
        shape = (*free, target.channels)
        first.build(shape if basis is None else [shape, tuple(basis.kernel.shape)])
        rest = [] if is_one_layer else self._coefficient_layers(factors, adapter)
        for layer in rest:
            layer.build((*free, factors.rank))

        links = [layer for layer in (before, first, *rest) if layer is not None]
        for link in links:
            link.trainable = old.trainable
        basis_norm = None
        if factors.basis_norm:
            basis_norm = first.norm if is_one_layer else rest[0]
        following = None if target.norm is None else self._copy.clone(self._own(target.norm))
        return Replacement(links, basis, first, basis_norm, following)

    def _coefficient_layers(self, factors: Factors, adapter: Any) -> list[keras.Layer]:
        """The last has the old layer's name, outputs and bias.

        It has its regularisers and constraints too: the filters are orthonormal, so the
        coefficients have the norm that those act on.
        """
        old, unfolding = adapter.layer, factors.unfolding
        options = {key: getattr(old, key) for key in ("name", "activation", "use_bias")}
        options |= {"dtype": old.dtype_policy, **adapter.training_options()}
        window, geometry = unfolding.coefficient_window, unfolding.coefficient_geometry
        coefficients = adapter.coefficients_layer(window, geometry, **options)
        if not factors.basis_norm:
            return [coefficients]
        name = self._new_name(f"{old.name}_basis_norm")
        return [BatchNorm(name=name, dtype=old.dtype_policy), coefficients]

    def _basis(self, basis: Basis, user: keras.Layer) -> SharedBasis:
        if basis not in self._bases:
            self._bases[basis] = SharedBasis(
                basis.rank,
                basis.window,
                channels=basis.channels,
                name=self._new_name(f"basis_{basis.name}"),
                dtype=user.dtype_policy,
            )
            self._bases[basis].build((None, *[None] * len(basis.window), basis.channels))
        if not user.trainable:
            self._bases[basis].trainable = False
        return self._bases[basis]


def _is_one_layer(factors: Factors, adapter_allows: bool) -> bool:
    """Whether one `CoefficientConv` holds the filters and the coefficients.

    In a block, `fuse` folds a BN only into a plain convolution, so the coefficients are one.
    """
    stays_apart_in_block = factors.target.is_in_block and not factors.basis_norm
    return adapter_allows and not factors.unfolding.is_split and not stays_apart_in_block


def _coefficient_conv(
    factors: Factors, old: Any, name: str, has_coefficients: bool
) -> CoefficientConv:
    geometry = factors.unfolding.filter_geometry
    outputs = {"activation": old.activation, "use_bias": old.use_bias} if has_coefficients else {}
    return CoefficientConv(
        factors.target.filters if has_coefficients else None,
        factors.unique_rank,
        geometry.strides,
        geometry.padding,
        geometry.dilation,
        basis_norm=has_coefficients and factors.basis_norm,
        kernel_size=factors.unfolding.filter_window,
        transposed=geometry.transposed,
        name=name,
        dtype=old.dtype_policy,
        **outputs,
    )
