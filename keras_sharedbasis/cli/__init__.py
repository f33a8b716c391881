"""The command line: parsing and printing. TensorFlow is imported only when there is work."""

from keras_sharedbasis.cli.app import main, run_recipe

__all__ = ["main", "run_recipe"]
