"""MobileNetV2-Shared on ImageNet.

300 epochs of SGD with momentum 0.9, at batch 256 with weight decay 1e-5. The learning rate
starts at 0.1, falls tenfold after epochs 150 and 225, and halves after 285. Random resized
crops of 224 pixels, and flips.

The rows of the paper's table:

    --data imagenet2012                                    # MobileNetV2-Shared
    --data imagenet2012 --model mobilenetv2                # the baseline
    --data imagenet2012 --model mobilenetv2_shared_double  # MobileNetV2-Shared‡

With your own `--data`, the head fits your classes and the schedule is scaled to `--epochs`.
With none, this is a short demo on handwritten digits.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(model="mobilenetv2_shared", ortho_weight=10.0)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
