"""Fitting a new head on a trained network's features, before the two are trained together.

A random head sends large, meaningless gradients into the network, which undo what it has learnt.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

# scikit-learn's `C`, the inverse of the L2 penalty, for features whose mean squared norm is 1.
# It keeps the head unsure enough of its training images to go on giving gradients.
_C = 10.0
_ABSENT_LOGIT = -10.0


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
