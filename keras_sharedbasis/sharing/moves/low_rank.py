"""A few k×k filters, and 1×1 coefficients that mix their responses."""

from keras_sharedbasis.factorization.targets import Target, Unfolding
from keras_sharedbasis.sharing.move import Move


class LowRank(Move):
    def unfoldings(self, target: Target) -> list[Unfolding]:
        return [target.whole]


MOVE = LowRank
