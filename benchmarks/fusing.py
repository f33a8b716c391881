"""`fuse(model)` against the model, both as traced functions."""

import functools

import tensorflow as tf
import tyro
from networks import create
from timing import interleave, print_speed_up

import keras_sharedbasis as sb

MODELS = ("resnet50_shared", "resnet34_s48u1_double", "cifar_resnet56_s16u1_double")


def main(models: tuple[str, ...] = MODELS) -> None:
    for name in models:
        model = create(name)
        functions = {"fused": tf.function(sb.fuse(model)), "unfused": tf.function(model)}
        for batch_size, rounds in ((1, 30), (32, 5)):
            images = tf.random.uniform((batch_size, *model.input_shape[1:]), 0, 255)
            calls = {key: functools.partial(call, images) for key, call in functions.items()}
            print_speed_up(f"Fused `{name}`, batch {batch_size}", interleave(calls, rounds), *calls)


if __name__ == "__main__":
    tyro.cli(main, description=__doc__)
