"""Starting a shared preset from the trained weights of its unshared baseline.

`detecting.py` tells whose weights a source holds, and `start.py` makes the start:
by `factorized.py` for a preset with coefficients, or else by `whole_kernels.py` and `refitting.py`.
"""
