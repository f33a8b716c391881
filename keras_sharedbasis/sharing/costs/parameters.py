"""`max_parameters`."""

from keras_sharedbasis.factorization.analysis import LayerAnalysis
from keras_sharedbasis.factorization.description import Basis, Factors
from keras_sharedbasis.factorization.targets import Target
from keras_sharedbasis.sharing.cost import Cost


class Parameters(Cost):
    unit = "parameters"
    is_saved_by_bases = True
    is_always_priced = True

    def of_model(self, analysis: LayerAnalysis) -> int:
        return analysis.parameters

    def of_kernel(self, target: Target) -> int:
        return target.parameters

    def of_factors(self, factors: Factors) -> int:
        return factors.parameters

    def of_basis(self, basis: Basis) -> int:
        return basis.parameters


COST = Parameters()
