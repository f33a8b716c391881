"""ResNeXt50-S64U4 on CIFAR-100.

300 epochs of SGD with momentum 0.9, at batch 256 with weight decay 5e-4. The learning rate
starts at 0.1 and falls tenfold after 50% and 75% of them. Shifts of up to 4 pixels, and flips.

The rows of the paper's table:

    --data cifar100                          # ResNeXt50-S64U4
    --data cifar100 --model cifar_resnext50  # the baseline

With your own `--data`, the head fits your classes and the schedule is scaled to `--epochs`.
With none, this is a short demo on handwritten digits.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(model="cifar_resnext50_s64u4", ortho_weight=10.0)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
