"""`max_macs`."""

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing.cost import Cost
from keras_sharedbasis.sharing.rank_grid import RankGrid


class Macs(Cost):
    unit = "MACs"
    is_time = True

    def of_model(self, analysis: LayerAnalysis) -> int:
        return analysis.macs

    def of_kernel(self, target: Target) -> int:
        return target.macs

    def of_factors(self, factors: Factors) -> int:
        return factors.macs()

    def priced(self, factors: Factors, grid: RankGrid) -> int:
        return factors.macs(grid.multiple(factors.target))


COST = Macs()
