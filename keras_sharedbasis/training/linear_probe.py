"""Fitting a new head on a trained network's features, before the two are trained together.

A random head sends large, meaningless gradients into the network, which undo what it has learnt.
"""

import warnings

import keras
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from keras_sharedbasis.utils.console import notify

# scikit-learn's `C`, the inverse of the L2 penalty, for features whose mean squared norm is 1.
# It keeps the head unsure enough of its training images to go on giving gradients.
_C = 10.0
_ABSENT_LOGIT = -10.0
# A fit flatters itself on its own images, so an old head may be this much less accurate on them.
_OLD_HEAD_MARGIN = 0.1


def start_head(
    head: keras.layers.Dense, features: np.ndarray, labels: np.ndarray, may_be_kept: bool = False
) -> None:
    """Give a head the weights of `fit_head`.

    Args:
        head: It has a unit for each class, or one for two.
        features: Its inputs.
        labels: Their classes.
        may_be_kept: Whether it is trained, for unknown classes. It is then left as it is if it
            does nearly as well as the fit. Otherwise the fit is scaled to be no larger than it.
    """
    weights = fit_head(features, labels, max(head.units, 2), head.use_bias)
    if weights is None:
        return
    if head.units == 1:
        weights = [array[..., 1:] - array[..., :1] for array in weights]
    if may_be_kept:
        old, new = (_accuracy(w, features, labels) for w in (head.get_weights(), weights))
        is_kept = old >= new - _OLD_HEAD_MARGIN
        decision = "keeping it" if is_kept else f"fitting it anew, which gives {new:.0%}"
        notify(
            f"The weights do not name their classes, and their head gets {old:.0%} of "
            f"{len(labels):,} training images right: {decision}."
        )
        if is_kept:
            return
        # On weak features the fit is huge, and a learning rate that suited the old head diverges.
        old_size, size = (np.linalg.norm(w[0]) for w in (head.get_weights(), weights))
        if 0 < old_size < size:
            weights = [array * old_size / size for array in weights]
    head.set_weights(weights)


def is_untrained(model: keras.Model) -> bool:
    """Whether the layers before its head have offsets, and all are still at their initial zero."""
    offsets = [w for w in model.weights if w.name in ("bias", "beta", "moving_mean")]
    in_head = {id(weight) for weight in model.layers[-1].weights}
    has_others = any(id(weight) not in in_head for weight in offsets)
    return has_others and not any(np.any(weight.numpy()) for weight in offsets)


def _accuracy(weights: list[np.ndarray], features: np.ndarray, labels: np.ndarray) -> float:
    kernel, *bias = weights
    logits = features @ kernel + (bias[0] if bias else 0)
    answers = logits.argmax(1) if kernel.shape[1] > 1 else logits[:, 0] > 0
    return float(np.mean(answers == labels))


def fit_head(
    features: np.ndarray, labels: np.ndarray, classes: int, use_bias: bool
) -> list[np.ndarray] | None:
    """A `Dense` layer's weights, by logistic regression. None if the features tell nothing."""
    centre = features.mean(0) * use_bias
    spread = np.sqrt(np.square(features - centre).sum(1).mean())
    if not 0 < spread < np.inf or len(np.unique(labels)) < 2:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        regression = LogisticRegression(C=_C, fit_intercept=use_bias)
        regression.fit((features - centre) / spread, labels)
    weights, offsets = regression.coef_.T / spread, regression.intercept_
    if len(regression.classes_) == 2:  # it scores only the second
        weights, offsets = weights * [-0.5, 0.5], offsets * [-0.5, 0.5]
    kernel, bias = np.zeros((features.shape[1], classes)), np.full(classes, _ABSENT_LOGIT)
    kernel[:, regression.classes_], bias[regression.classes_] = weights, offsets - centre @ weights
    return [kernel, bias] if use_bias else [kernel]
