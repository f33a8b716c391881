"""One file for each type of layer. An `Adapter` that is defined here is found by `table.py`."""
