"""ResNet101-Shared on ImageNet.

150 epochs of SGD with momentum 0.9, at batch 256 with weight decay 1e-4. The learning rate
starts at 0.1 and falls tenfold after epochs 60, 100 and 140. Random resized crops of 224
pixels, and flips.

The rows of the paper's table:

    --data imagenet2012                    # ResNet101-Shared
    --data imagenet2012 --model resnet101  # the baseline

With your own `--data`, the head fits your classes and the schedule is scaled to `--epochs`.
With none, this is a short demo on handwritten digits.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(model="resnet101_shared", ortho_weight=10.0)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
