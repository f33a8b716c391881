"""Networks with no shared basis, whose int8 files are about as large as `cifar_tiny_shared`'s.

Each is trained with that network's recipe, and takes the flags of `sharedbasis train`:

    python benchmarks/tiny_control.py --data cifar10 --model separable

The others are `wide` and `deep`, which have ordinary convolutions.
"""

import dataclasses
import runpy
from pathlib import Path
from typing import Any

import keras_sharedbasis as sb
from keras_sharedbasis.config.families import all_families, register

RECIPE = Path(__file__).parents[1] / "recipes" / "cifar10_tiny_shared.py"


def build_separable(x: Any, plan: Any) -> Any:
    """The tiny network, with a depthwise convolution wherever that has a basis."""
    from keras import layers

    from keras_sharedbasis.layers.plain_conv import Conv2D
    from keras_sharedbasis.models.blocks import conv, join, norm_relu

    def separable(x: Any, width: int, name: str, stride: int = 1) -> Any:
        x = layers.DepthwiseConv2D(3, stride, "same", use_bias=False, name=f"{name}_depthwise")(x)
        return conv(x, width, 1, name)

    family = plan.architecture.family
    for stage, (depth, width) in enumerate(zip(family.depths, family.widths, strict=True), 1):
        if stage < len(family.depths):
            x = Conv2D(width, 3, min(stage, 2), "same", use_bias=False, name=f"stage{stage}_conv")(
                x
            )
        else:
            x = separable(x, width, f"stage{stage}_conv", 2)
        x = norm_relu(x, f"stage{stage}_bn")
        for block in range(1, depth + 1):
            name = f"stage{stage}_block{block}"
            branch = norm_relu(separable(x, width, f"{name}_conv1"), f"{name}_bn1")
            branch = plan.residual_norm(separable(branch, width, f"{name}_conv2"), f"{name}_bn2")
            x = join(branch, x, name)
    return x


DESIGNS: dict[str, dict[str, Any]] = {
    "wide": {"widths": (16, 32, 48), "depths": (1, 1, 1)},
    "deep": {"widths": (16, 24, 32), "depths": (2, 2, 2)},
    "separable": {"widths": (16, 48, 80), "depths": (1, 2, 3), "build": build_separable},
}

if __name__ == "__main__":
    tiny = all_families()["cifar_tiny"]
    for name, design in DESIGNS.items():
        register(dataclasses.replace(tiny, name=name, presets={}, is_built_in=False, **design))
    recipe = runpy.run_path(str(RECIPE))["SETTINGS"]
    sb.run_recipe(dataclasses.replace(recipe, model="separable"), __doc__)
