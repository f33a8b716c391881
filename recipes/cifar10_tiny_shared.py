"""A network for a microcontroller, on CIFAR-10. As int8 it is under 100 KB.

50 epochs of the fast schedule. This made the weights that come with the package:

    --data cifar10 --precision mixed_bfloat16

With your own `--data`, the head fits your classes. With none, this is a demo on handwritten digits.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(
    model="cifar_tiny_shared", schedule="fast", epochs=50, learning_rate=0.014
)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
