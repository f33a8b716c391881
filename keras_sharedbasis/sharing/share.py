"""`share`: from a trained network to a smaller and faster one, in one call."""

from collections.abc import Iterable
from typing import Any

import keras

from keras_sharedbasis.sharing.conversion import Conversion


def share(
    model: keras.Model,
    calibration_images: Any,
    max_parameters: float | None = None,
    *,
    max_macs: float | None = None,
    distill_minutes: float | None = None,
    keep_frozen: bool = False,
    skip: Iterable[str] = (),
    distill_epochs: int = 0,
    ortho_weight: float = 10.0,
    verbose: bool = True,
    **other_budgets: float | None,
) -> keras.Model:
    """Make a smaller, faster, trainable model from a trained one, which is left untouched.

    Convolutions and dense layers become a few filters and the coefficients that mix them. Layers
    of one shape share a basis of filters where that pays. The budget goes where it loses least,
    and no layer's MACs grow. It warns if the result is poor, or if the images cannot show that.
    For the report, or for several budgets, use `Conversion`.

    Args:
        model: Any built model with one input. Nested models are laid flat.
        calibration_images: A few hundred typical inputs, as the model takes them: an array, a
            `tf.data.Dataset` or another iterable of batches. Labels are ignored. A tenth is held
            out, to compare the result with `model`. Distillation gains from thousands.
        max_parameters: The most that `profile` may count as the result's `total_parameters`, or
            below 1, a fraction of the model's.
        max_macs: Likewise for multiply-accumulates. At least one budget is needed.
        distill_minutes: Time to spend, after the fit, on training the result towards `model`.
            The state that is best on images kept aside is returned, which may be the first.
            Ctrl-C or SIGTERM ends this early, with the best state so far.
        keep_frozen: Whether frozen layers stay frozen in the result. They are converted either way.
        skip: The names of layers, blocks or nested models to leave as they are. In a name,
            `*` matches any text.
        distill_epochs: A limit on distillation in passes over the images, which repeats exactly.
        ortho_weight: λ, for the result's later training.
        verbose: Print the report. Warnings are printed either way.
        **other_budgets: Limits on any costs that you have added to the package, as `max_NAME`.

    Returns:
        A functional model with the inputs and outputs of `model`.

    Raises:
        UserError: If a budget cannot be met. It names the nearest that can.

    Example:

    >>> layers = [keras.Input((8, 8, 3)), keras.layers.Flatten(), keras.layers.Dense(32)]
    >>> images = keras.random.uniform((50, 8, 8, 3), seed=0)
    >>> smaller = share(keras.Sequential(layers), images, 0.5, verbose=False)
    >>> smaller.count_params()
    2944
    """
    conversion = Conversion(model, calibration_images, keep_frozen=keep_frozen, skip=skip)
    shared, report = conversion.within(
        max_parameters,
        max_macs=max_macs,
        distill_minutes=distill_minutes,
        distill_epochs=distill_epochs,
        ortho_weight=ortho_weight,
        **other_budgets,  # type: ignore[arg-type]
    )
    if verbose:
        print(report)
    return shared
