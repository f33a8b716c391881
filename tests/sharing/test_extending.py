"""A new budget, move or layer type is one new file, as docs/architecture.md says."""

import sys

import keras
import numpy as np
import pytest
from keras import layers

import keras_sharedbasis as sb
from keras_sharedbasis.adapters import layer_types, table
from keras_sharedbasis.sharing import budget, costs, moves
from support import pixels

IMAGES = pixels(30)


@pytest.fixture
def add_file(tmp_path, monkeypatch):
    def forget():
        budget.known_costs.cache_clear()
        table._adapters_by_type.cache_clear()

    added = []

    def add(package, name, source):
        (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
        added.append(f"{package.__name__}.{name}")
        forget()

    yield add
    for name in added:
        sys.modules.pop(name, None)
    forget()


def convs(layer_type=layers.Conv2D):
    return keras.Sequential([keras.Input((8, 8, 3)), *(layer_type(16, 3) for _ in range(3))])


def ranks(model):
    return [
        a.shared_rank + a.unique_rank for a in model.layers if isinstance(a, sb.CoefficientConv)
    ]


def test_a_budget(add_file):
    source = """
from keras_sharedbasis.sharing.cost import Cost

class Filters(Cost):
    unit = "filters"
    def of_model(self, analysis): return sum(target.filters for target in analysis.targets)
    def of_kernel(self, target): return target.filters
    def of_factors(self, factors): return factors.rank

COST = Filters()
"""
    with pytest.raises(sb.UserError, match='Unknown budget "max_filters"'):
        sb.share(convs(), IMAGES, max_filters=20)
    add_file(costs, "filters", source)
    found = ranks(sb.share(convs(), IMAGES, max_filters=15))
    assert len(found) == 3 and 12 <= sum(found) <= 15
    both = sb.share(convs(), IMAGES, max_filters=15, max_macs=0.25)
    assert sum(ranks(both)) <= 15 and sb.profile(both).macs <= 0.25 * sb.profile(convs()).macs


def test_a_move(add_file):
    source = """
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.sharing.move import Move

class RankSeven(Move):
    def layer_factors(self, target, budget): return [Factors(target.whole, 7)]

MOVE = RankSeven
"""
    model, rng = convs(), np.random.default_rng(0)
    for conv in model.layers:
        conv.kernel.assign(rng.normal(size=(*conv.kernel.shape[:3], 7)) @ rng.normal(size=(7, 16)))
    add_file(moves, "rank_seven", source)
    assert ranks(sb.share(model, IMAGES, max_macs=0.57))[1:] == [7, 7]


class MyConv(layers.Conv2D):
    pass


def test_a_layer_type(add_file, monkeypatch):
    source = """
from keras_sharedbasis.adapters.layer_types.conv import ConvAdapter
from my_layers import MyConv

class MyConvAdapter(ConvAdapter):
    layer_types = exact_types = (MyConv,)
"""
    with pytest.raises(sb.UserError, match="not a plain"):
        sb.factorize(convs(MyConv))
    monkeypatch.setitem(sys.modules, "my_layers", type(sys)("my_layers"))
    sys.modules["my_layers"].MyConv = MyConv
    add_file(layer_types, "my_conv", source)
    assert ranks(sb.factorize(convs(MyConv))) == [8, 8]
