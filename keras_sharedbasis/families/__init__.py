"""The built-in networks. Each file registers its families, with their presets and stages.

Names are parsed and listed without a framework, so a file imports Keras only inside the functions
that build layers.
"""

import importlib

for _module in ("resnet", "mobilenet", "densenet", "resnext", "tiny"):
    importlib.import_module(f"{__name__}.{_module}")
