"""Replacing a model's kernels by bases, unique filters and coefficients.

`description.py` says what to replace, `applying.py` builds the new model, and `initialization.py`
fits its weights.
"""

from keras_sharedbasis.utils.startup import import_frameworks

import_frameworks()
