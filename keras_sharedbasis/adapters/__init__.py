"""What we know about each type of layer: its parameters, its MACs and how it is factorised."""

from keras_sharedbasis.utils.startup import import_frameworks

import_frameworks()
