"""Train a U-Net on the Penn-Fudan pedestrians, as it is and after `factorize`, and print its IoU.

`source` holds the data set's PNGImages and PedMasks. Each model is scored once, after its last
epoch, on the photos that are held out.
"""

from pathlib import Path

import keras
import numpy as np
import tyro
from keras import layers
from penn_fudan import mask_of, split_photos
from PIL import Image

import keras_sharedbasis as sb

SIZE, BATCH_SIZE = 96, 8
WIDTHS = (16, 32, 64, 128)
Examples = tuple[np.ndarray, np.ndarray]


def unet() -> keras.Model:
    def double_conv(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
        for _ in range(2):
            x = layers.Conv2D(width, 3, padding="same", use_bias=False)(x)
            x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
        return x

    images = keras.Input((SIZE, SIZE, 3))
    x, skips = layers.Rescaling(1 / 255)(images), []
    for width in WIDTHS[:-1]:
        skips.append(double_conv(x, width))
        x = layers.MaxPooling2D()(skips[-1])
    x = double_conv(x, WIDTHS[-1])
    for width in reversed(WIDTHS[:-1]):
        x = layers.Concatenate()([layers.Conv2DTranspose(width, 2, 2)(x), skips.pop()])
        x = double_conv(x, width)
    return keras.Model(images, layers.Conv2D(1, 1)(x))


def read(photos: list[Path]) -> Examples:
    images = [Image.open(photo).convert("RGB").resize((SIZE, SIZE)) for photo in photos]
    masks = [mask_of(photo).resize((SIZE, SIZE), Image.Resampling.NEAREST) for photo in photos]
    return np.array(images, "float32"), (np.array(masks)[..., None] > 0).astype("float32")


def train(model: keras.Model, examples: Examples, epochs: int, learning_rate: float) -> None:
    """An epoch has each photo and its mirror image."""
    images, masks = (np.concatenate([part, part[:, :, ::-1]]) for part in examples)
    schedule = sb.learning_rate_schedule("short", learning_rate, epochs * len(images) // BATCH_SIZE)
    model.compile(keras.optimizers.Adam(schedule), keras.losses.BinaryCrossentropy(True))
    model.fit(images, masks, BATCH_SIZE, epochs, verbose=0)


def report(name: str, model: keras.Model, examples: Examples) -> None:
    found, true = np.asarray(model(examples[0])) > 0, examples[1] > 0
    counts, iou = sb.profile(model), (found & true).sum() / (found | true).sum()
    print(f"| {name} | {counts.parameters:,} | {counts.macs / 1e6:.0f}M | {iou:.3f} |", flush=True)


def main(source: Path, /, epochs: int = 15, seed: int = 0) -> None:
    training, held_out = map(read, split_photos(source))
    keras.utils.set_random_seed(seed)
    original = unet()
    from_scratch = sb.factorize(original)
    train(original, training, epochs, 5e-3)
    report("The original", original, held_out)
    train(from_scratch, training, epochs, 5e-3)
    report("Factorised untrained, then trained alike", from_scratch, held_out)
    converted = sb.factorize(original, calibration_images=training[0], verbose=False)
    report("Factorised once trained, with images", converted, held_out)
    train(converted, training, max(epochs // 5, 1), 1e-3)
    report("The same, then fine-tuned", converted, held_out)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
