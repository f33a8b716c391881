"""RetinaNet on COCO, with a shared ResNet backbone.

12 epochs of SGD with momentum 0.9, at batch 8 with weight decay 1e-4. The learning rate warms
up to 0.01 over 500 steps, and falls tenfold after epochs 8 and 11. A short side of 800 pixels,
and flips.

    python recipes/coco_retinanet.py --data COCO_FOLDER --weights CLASSIFIER_RUN

The backbone is the classifier in `--weights`: for the paper's rows, a run of an ImageNet recipe.
For a PyTorch checkpoint, add its `--model`.
"""

import keras_sharedbasis as sb

SETTINGS = sb.TrainSettings(detector="retinanet", epochs=12, image_size=800)

if __name__ == "__main__":
    sb.run_recipe(SETTINGS, __doc__)
