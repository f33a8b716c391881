"""Building a network from its name, and the detectors."""

from keras_sharedbasis.utils.startup import import_frameworks

import_frameworks()
