"""Save small files and the public interface with the installed release, for later ones to open.

    PYTHONPATH=tests python tests/releases/record.py tests/releases/vN

Run it once for each release, from an environment that has that release. `v1` is commit 406ad0a,
which had fewer things to record, and `v2` is d079292.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import lzma
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import keras_sharedbasis as sb  # isort: skip
import keras
import numpy as np
import onnxruntime
from ai_edge_litert.interpreter import Interpreter
from PIL import Image

from releases import models

COMMANDS = "models train evaluate predict search share export analyze inspect"
METHODS = ("Conversion.within", "GradientFlow.plot")
SMALL = "--image-size 8 --batch-size 8 --checkpoint-minutes 0"
# Each is stopped part of the way through, and also run to its end.
JOBS = {
    "preset_run": f"train --model cifar_resnet20_s1u0 --data data.npz {SMALL} --epochs 2 "
    "--learning-rate 0.0001",
    "tuning_run": f"train --weights own.keras --data photos {SMALL} --epochs 3",
    "float16_run": f"train --weights own.keras --data data.npz {SMALL} --epochs 3 "
    "--precision mixed_float16",
    "metadata_run": f"train --weights metadata.keras --data photos {SMALL} --epochs 2",
    "search": f"search --data data.npz {SMALL} --epochs 1 --tuner grid --shared-ranks 1 2 "
    "--unique-ranks 0 --bases single --no-baseline --learning-rate 0.0001",
}
EXPORTS = {
    "metadata.tflite": "metadata.keras",
    "metadata.onnx": "metadata.keras",
    "own_int8.tflite": "own.keras --int8 --data data.npz --io uint8 --batch-size 1",
    "heads.tflite": "heads.keras",
    "heads.onnx": "heads.keras",
}
# What `evaluate` and `predict` are asked about.
SCORED = (
    "metadata.keras",
    "metadata.tflite",
    "metadata.onnx",
    "own_int8.tflite",
    "heads.keras --head species",
    "heads.tflite --head species",
    "heads.onnx --head colour",
)
BUDGETS = {
    "parameters": {"max_parameters": 0.4},
    "macs": {"max_macs": 0.5},
    "no_bases": {"max_parameters": 0.4, "use_bases": False},
}


def write_photos(folder):
    """The images of `data.npz` as class folders, of which one is rare."""
    with np.load("data.npz") as data:
        for index, (image, label) in enumerate(zip(data["images"], data["labels"], strict=True)):
            if label < 2 or index < 9:
                (place := folder / str(data["classes"][label])).mkdir(parents=True, exist_ok=True)
                Image.fromarray(image).save(place / f"{index:02}.png")


def parameters_of(name):
    """Each parameter's name, kind and default, of a public function, class or method."""
    found = inspect.signature(functools.reduce(getattr, name.split("."), sb)).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def flags_in(help_text):
    plain = re.sub(r"\x1b\[[\d;]*m", "", help_text)
    return sorted(set(re.findall(r"(?m)^[│ ] (--[a-z][a-z0-9-]*)", plain)))


def scoring_commands(subject):
    file, _, flags = subject.partition(" ")
    return {
        "evaluate": f"evaluate {file} --data photos {flags}",
        "predict": f"predict {file} photos/a/00.png photos/b/01.png {flags}",
    }


def run_exported(path, image):
    """What an app sees: the file's input, and its outputs by name, for one image."""
    if path.endswith(".onnx"):
        session = onnxruntime.InferenceSession(path)
        (given,), names = session.get_inputs(), [y.name for y in session.get_outputs()]
        results = session.run(names, {given.name: image[None].astype("float32")})
        name, dtype, outputs = given.name, "float32", dict(zip(names, results, strict=True))
    else:
        runner = Interpreter(path).get_signature_runner()
        ((name, details),) = runner.get_input_details().items()
        dtype = np.dtype(details["dtype"]).name
        outputs = runner(**{name: image[None].astype(dtype)})
    return {"input": [name, dtype], "outputs": {k: y.tolist() for k, y in outputs.items()}}


def describe_conversion(model, report, images):
    """The ranks, as the report states them and as the kernels' shapes show them."""
    kernels = [[list(w.shape) for w in layer.weights if w.ndim > 1] for layer in model.layers]
    return {
        "groups": [[g.layers, g.converted, g.shared_rank, g.unique_filters] for g in report.groups],
        "kernels": sorted(shapes for shapes in kernels if shapes),
        "costs": [report.parameters_after, report.macs_after],
        "logits": model(images[:4]).numpy().tolist(),
    }


def stage_means(model, images):
    stages = sb.feature_extractor(model)(images[:4])
    return {name: np.mean(features, (0, 1, 2)).tolist() for name, features in stages.items()}


def reports(images):
    """One of each kind of record that a public call returns."""
    model = keras.Sequential([keras.Input((8, 8, 3)), keras.layers.Conv2D(16, 3)])
    _, report = sb.Conversion(model, images).within(0.5, distill_epochs=1)
    with tempfile.TemporaryDirectory() as scratch:
        exported = sb.export(model, Path(scratch, "m.tflite"), verbose=False)
    return {
        "profile": sb.profile(model),
        "share": report,
        "share.groups": report.groups[0],
        "share.distillation": report.distillation,
        "export": exported,
    }


def _run(command):
    """What the command prints. It runs in this process, to save starting TensorFlow."""
    arguments, printed = ["sharedbasis", *command.split()], io.StringIO()
    with mock.patch.object(sys, "argv", arguments), contextlib.redirect_stdout(printed):
        try:
            runpy.run_module("keras_sharedbasis", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, command
    keras.config.set_dtype_policy("float32")
    return printed.getvalue()


def _json(command):
    return json.loads(_run(f"{command} --json"))


def _save_models(images):
    own = models.with_a_basis()
    own.compile(sb.MomentumSGD(0.01, weight_decay=0.01), "mse")
    own.train_on_batch(images, np.ones((len(images), 3)))
    plain, preset = models.plain(), sb.create_model("cifar_resnet20_s2u1_double", 3, (8, 8, 3))
    saved = {
        "preset": models.as_if_trained(preset),
        "own": own,
        "plain": plain,
        "converted": sb.share(plain, images, 0.4, verbose=False),
        "fused": sb.fuse(own),
        "converted_block": sb.share(models.with_a_block(), images, 0.3, verbose=False),
        "fused_block": sb.fuse(models.with_a_block()),
        "metadata": models.with_metadata(),
    }
    for name, model in {**saved, "heads": models.with_several_outputs()}.items():
        model.save(f"{name}.keras")
    return {
        name: {"logits": m(images[:4]).numpy().tolist(), "penalty": float(sum(m.losses))}
        for name, m in saved.items()
    }


def _record_detector():
    file = Path("detector.keras")
    models.detector().save(file)
    (answer,) = _json(f"predict {file} photos/a/00.png --min-score 0")
    Path(f"{file}.xz").write_bytes(lzma.compress(file.read_bytes(), preset=1))
    file.unlink()
    return {key: answer["detections"][0][key] for key in ("label", "score", "box")}


def _record_conversions(images):
    conversion = sb.Conversion(keras.saving.load_model("plain.keras"), images)
    return {
        name: describe_conversion(*conversion.within(**budget), images)
        for name, budget in BUDGETS.items()
    }


def _record_export(file, images):
    _run(f"export {EXPORTS[file]} --output {file}")
    return run_exported(file, images[0])


def _is_part_done(folder):
    if (table := folder / "trials.csv").exists():
        return len(table.read_text().splitlines()) > 1
    return (folder / "checkpoint.npz").exists()


def _record_job(name, images):
    folder, program = Path(name), str(Path(sys.executable).with_name("sharedbasis"))
    process = subprocess.Popen([program, *JOBS[name].split(), "--output", name])
    while process.poll() is None and not _is_part_done(folder):
        time.sleep(0.001)
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130 and not (folder / "metrics.json").exists()
    shutil.rmtree(folder / "tensorboard")  # its file names hold the host's
    (folder / ".lock").unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        finished = shutil.copytree(folder, Path(scratch, name))
        _run(f"{JOBS[name]} --output {finished}")
        result = {"metrics": json.loads((finished / "metrics.json").read_text())}
        if name != "search":
            model = keras.saving.load_model(finished / "model.keras")
            result["logits"] = model(images[:4]).numpy().tolist()
    return result


def _interface(images):
    printing = (
        "models cifar_resnet20",
        "evaluate own.keras --data data.npz",
        "predict own.keras photos/a/00.png",
        "share plain.keras --data data.npz --max-parameters 0.4 --distill-epochs 1 "
        "--output {}/m.keras",
        "export own.keras --output {}/m.tflite",
        "analyze own.keras --output {}/m.png",
        "inspect photos",
    )
    callables = [name for name in (*sb.__all__, *METHODS) if name != "UserError"]
    with tempfile.TemporaryDirectory() as scratch:
        printed = {command: _json(command.format(scratch)) for command in printing}
    return {
        "names": sb.__all__,
        "signatures": {name: parameters_of(name) for name in callables},
        "flags": {name: flags_in(_run(f"{name} --help")) for name in COMMANDS.split()},
        "fields": {k: [f.name for f in dataclasses.fields(v)] for k, v in reports(images).items()},
        "json": printed,
    }


def _write(name, content):
    text = json.dumps(content, indent=1).replace(f"{Path.cwd()}/", "")
    text = re.sub(r'"/[^"]*/(m\.\w+)"', r'"\1"', text)
    one_line_lists = re.sub(r"\[[-+\de.,\s]+\]", lambda m: json.dumps(json.loads(m[0])), text)
    Path(f"{name}.json").write_text(one_line_lists + "\n")


def main():
    keras.utils.set_random_seed(0)
    images = np.random.default_rng(0).integers(128, size=(48, 8, 8, 3), dtype="uint8")
    images[np.arange(48), 2:6, :, labels := np.arange(48) % 3] = 255
    np.savez_compressed("data.npz", images=images, labels=labels, classes=list("abc"))
    write_photos(Path("photos"))
    expected = {
        "models": _save_models(images),
        "stages": stage_means(keras.saving.load_model("preset.keras"), images),
        "detection": _record_detector(),
        "conversions": _record_conversions(images),
        "exports": {file: _record_export(file, images) for file in EXPORTS},
        "scores": {
            subject: {name: _json(line) for name, line in scoring_commands(subject).items()}
            for subject in SCORED
        },
    }
    _write("interface", _interface(images))
    expected["jobs"] = {name: _record_job(name, images) for name in JOBS}
    _write("expected", expected)
    shutil.rmtree("photos")


if __name__ == "__main__":
    os.environ["COLUMNS"] = "200"
    Path(sys.argv[1]).mkdir()
    with contextlib.chdir(sys.argv[1]):
        main()
