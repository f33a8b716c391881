"""ResNet50-Shared on ImageNet.

150 epochs of SGD with momentum 0.9, at batch 256 with weight decay 1e-4. The learning rate
starts at 0.1 and falls tenfold after epochs 60, 100 and 140. Random resized crops of 224
pixels, and flips.

The rows of the paper's table:

    --data imagenet2012                                 # ResNet50-Shared
    --data imagenet2012 --model resnet50                # the baseline
    --data imagenet2012 --model resnet50_shared_double  # ResNet50-Shared‡
    --data imagenet2012 --model resnet50_shared_all     # ResNet50-Shared-All
    --data imagenet2012 --ortho-weight 0                # ResNet50-Shared-NoOrthoReg

With your own `--data`, the head fits your classes and the schedule is scaled to `--epochs`.
A few thousand images are too few to train from scratch, so start from ImageNet's ResNet-50:

    --data photos/ --weights hf://timm/resnet50.a1_in1k

That fine-tunes for 10 epochs with AdamW.

With no `--data`, this is a short demo on handwritten digits.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(model="resnet50_shared", ortho_weight=10.0)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
