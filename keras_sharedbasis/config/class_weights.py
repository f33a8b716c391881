"""The text of `--class-weights`: "balanced", or a list such as "cat=2,dog=0.5"."""

import math

from keras_sharedbasis.utils.errors import UserError

BALANCED = "balanced"


def parse_class_weights(text: str) -> dict[str, float]:
    """The listed weights by class. A name may hold commas."""
    problem = UserError(
        f'--class-weights must be "{BALANCED}", or name each class once with a weight above 0, as '
        f"in cat=2,dog=0.5. It is {text!r}."
    )
    if not isinstance(text, str) or "=" not in text:
        raise problem
    weights: dict[str, float] = {}
    name, *pieces = text.split("=")
    for piece in pieces:  # a weight, and after its comma the next name
        number, _, next_name = piece.partition(",")
        try:
            weight = float(number)
        except ValueError:
            raise problem from None
        if not name.strip() or name.strip() in weights or not 0 < weight < math.inf:
            raise problem
        weights[name.strip()], name = weight, next_name
    if name.strip():
        raise problem
    return weights
