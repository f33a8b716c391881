"""A few k×1 filters, and 1×k coefficients that mix their responses."""

from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.sharing.move import Move


class SpatialSplit(Move):
    def unfoldings(self, target: Target) -> list[Unfolding]:
        return [target.split] if target.split else []


MOVE = SpatialSplit
