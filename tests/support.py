"""Models, data and processes that many tests use."""

import dataclasses
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers
from PIL import Image

import keras_sharedbasis as sb
from keras_sharedbasis.layers.batch_norm import BatchNorm
from keras_sharedbasis.layers.private_api import all_layers
from keras_sharedbasis.weights.older_keras import readable_file

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
CIFAR10_TEST = SHARED / "data" / "cifar10_test.npz"
CHECKPOINTS = SHARED / "data" / "checkpoints"
COMMAND = str(Path(sys.executable).with_name("sharedbasis"))
HUNG_SECONDS = 1200  # far beyond any test: it only keeps a hung process from stalling the suite

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs reference data in ../shared")


@dataclasses.dataclass
class Result:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def assert_refused(self, *words):
        assert self.status == 2, self.err
        assert len(self.err.splitlines()) == 1, self.err
        for word in words:
            assert str(word) in self.err


def start(*args, env=None):
    return subprocess.Popen(
        [str(arg) for arg in args],
        env={**os.environ, **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=HUNG_SECONDS):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Result(process.returncode, out, err)


def run_python(code, env=None):
    result = finish(start(sys.executable, "-c", code, env=env))
    assert result.status == 0, result.err
    return result.out


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def hub_weights(repository):
    """Only a missing network skips the test. If the hub answers with an error, the test fails."""
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(repository, "model.safetensors"))
    except errors.LocalEntryNotFoundError as error:
        if isinstance(error.__cause__, errors.HfHubHTTPError):
            raise
        pytest.skip(f"needs the network, to download {repository}")


def copy_release(name):
    """Lay a release's files in the working folder, as the installed Keras can read them."""
    folder = ROOT / "tests" / "releases" / name
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    for file in folder.glob("*.keras"):
        with readable_file(file) as readable:
            shutil.copy(readable, file.name)


def tiny_net(ortho_weight=10.0, dropout=0.0, classes=3):
    """A user's own shared-basis network, for 8×8 images."""
    images = keras.Input((8, 8, 3))
    x = layers.Conv2D(16, 3, padding="same", name="stem")(layers.Rescaling(1 / 255)(images))
    basis = sb.SharedBasis(4, ortho_weight=ortho_weight, name="basis")
    for block in range(2):
        x = sb.CoefficientConv(16, unique_rank=1, name=f"conv{block}")([x, basis(x)])
        x = layers.ReLU(name=f"relu{block}")(BatchNorm(name=f"bn{block}")(x))
    x = layers.Dropout(dropout)(layers.GlobalAveragePooling2D()(x))
    return keras.Model(images, layers.Dense(classes, name="logits")(x), name="tiny")


def scramble(model, seed=0):
    """Move the bases and BNs off their initial values, at which many faults do not show."""
    rng = np.random.default_rng(seed)
    for layer in all_layers(model):
        if isinstance(layer, sb.SharedBasis):
            noise = rng.normal(0, 0.3 * np.std(layer.kernel.numpy()), layer.kernel.shape)
            layer.kernel.assign(layer.kernel.numpy() + noise)
    for variable in model.weights:
        if variable.name in ("gamma", "moving_variance"):
            low = 0.3 if variable.name == "gamma" else 0.8
            variable.assign(rng.uniform(low, low + 0.5, variable.shape))
        elif variable.name in ("beta", "moving_mean", "bias"):
            variable.assign(rng.normal(0, 0.1, variable.shape))
    return model


def pixels(count=4, size=8, seed=0):
    return np.random.default_rng(seed).uniform(0, 255, (count, size, size, 3)).astype("float32")


def striped_images(count, size=8):
    """Noise with a red, green or blue stripe, and which it is."""
    images, labels = (pixels(count, size) / 2).astype("uint8"), np.arange(count) % 3
    images[np.arange(count), size // 4 : -size // 4, :, labels] = 255
    return images, labels


def write_class_folders(root, names=("r", "g", "b"), each=6):
    images, labels = striped_images(3 * each)
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        if label < len(names) and names[label]:
            (root / names[label]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(root / names[label] / f"{index}.png")
    return root


def saved_weights(run):
    return keras.saving.load_model(Path(run) / "model.keras").get_weights()


def assert_same_weights(first, second, tolerance):
    assert len(first) == len(second)
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


# One of each kind of block.
FAMILY_SAMPLES = [
    "resnet18_s48u1_double",
    "resnet50_shared_double",
    "mobilenetv2_shared_double",
    "cifar_resnet20_s16u1_double",
    "cifar_densenet121_s16u1",
    "cifar_resnext50_s64u4",
]


def few_photos(numbers):
    """A COCO folder whose train and validation splits are the same few photos of the sample."""
    sample = SHARED / "data" / "coco_sample"
    content = json.loads((sample / "annotations" / "instances_val2017.json").read_text())
    content["images"] = [image for image in content["images"] if image["id"] in numbers]
    content["annotations"] = [a for a in content["annotations"] if a["image_id"] in numbers]
    used = {annotation["category_id"] for annotation in content["annotations"]}
    content["categories"] = [c for c in content["categories"] if c["id"] in used]
    Path("data/images").mkdir(parents=True)
    for image in content["images"]:
        shutil.copy(sample / "val2017" / image["file_name"], "data/images")
    for split in ("train", "val"):
        Path(f"data/{split}.json").write_text(json.dumps(content))
    return content
