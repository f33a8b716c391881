"""Deeply shared filter bases for parameter-efficient CNNs (Kang & Kim, 2021), in Keras 3.

`__init__.pyi` lists the public names. Each is imported at its first use, so that the command can
answer `--help` at once, and choose TensorFlow's kernels before it loads.
"""

import lazy_loader
import wrapt

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


@wrapt.when_imported("keras")
def _register_layers(_keras: object) -> None:
    """Saved models load once both Keras and this package are imported, in either order."""
    from keras_sharedbasis import _registered  # noqa: F401
