"""A whole run: from settings to a finished run folder."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf

from keras_sharedbasis.config.default_folder import default_output
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.files.file_states import DataVanished
from keras_sharedbasis.data.fingerprint import content_fingerprint
from keras_sharedbasis.data.summary import summary_lines
from keras_sharedbasis.graph.profiling import count_parameters
from keras_sharedbasis.training.checkpoints import Checkpointer
from keras_sharedbasis.training.classification import Classification
from keras_sharedbasis.training.detection import DetectionTask
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.reporting import (
    ProgressBar,
    SpeedNotices,
    TensorBoardLog,
    plot_curves,
)
from keras_sharedbasis.training.task import Task, with_model_name
from keras_sharedbasis.training.teacher import teacher_fingerprint
from keras_sharedbasis.training.trainer import Observer, Trainer
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.disk import disk_full_error
from keras_sharedbasis.utils.errors import RunStopped, first_line
from keras_sharedbasis.utils.files import read_json, write_json
from keras_sharedbasis.utils.onednn import is_slow_on_one_image
from keras_sharedbasis.utils.signals import catching_signals
from keras_sharedbasis.utils.startup import require_tensorflow

_SPLITS = ("train", "val", "test")
_DEMO_NOTICE = (
    "=" * 79,
    "DEMO: no --data was given, so this trains on scikit-learn's handwritten digits.",
    "It is not the paper's experiment. For a real run, add --data.",
    "=" * 79,
)


def train(settings: TrainSettings) -> dict[str, Any]:
    """Train as `sharedbasis train` does, or resume an unfinished run.

    Args:
        settings: The model, the data, the run folder and the hyperparameters.

    Returns:
        What the run's `metrics.json` holds: `val_top1`, `parameters`, each epoch's `history`, and
        so on. The trained model is `model.keras` in the same folder.

    Raises:
        UserError: If the data or the weights cannot be used, or the folder holds another run.

    Example:

    >>> settings = TrainSettings("cifar_resnet20_s8u1", data="photos", epochs=30, output="run")
    >>> metrics = train(settings)  # doctest: +SKIP
    >>> model = keras.saving.load_model("run/model.keras")  # doctest: +SKIP
    """
    require_tensorflow("train")
    settings = with_model_name(settings)
    folder = RunFolder(settings.output or default_output(settings))
    settings = settings.with_defaults(output=folder.path)
    folder.check_usable()
    devices = Devices(settings.replicas, join_cluster=True)
    task = open_task(settings, devices, folder.stored_config())
    config = describe(task)
    with folder.locked() if devices.is_chief else contextlib.nullcontext():
        folder.check_same(config)
        if folder.metrics.exists():
            notify(f'"{folder.path}" is already finished. For a new run, choose another --output.')
            return read_json(folder.metrics)
        trainer = Trainer(task, devices)
        announce_demo(settings)
        with _resumable_faults(folder):
            if devices.is_chief:
                folder.start(config)
            return _train_in(folder, trainer)


def open_task(
    settings: TrainSettings, devices: Devices, stored: dict[str, Any] | None = None
) -> Task:
    """`stored` is the `config.json` of the run that is being resumed."""
    keras.utils.set_random_seed(settings.seed)  # a loaded model's dropout draws its seed
    kind = DetectionTask if settings.detector else Classification
    task = kind(settings, devices.replicas, stored)
    for examples in task.splits.values():
        examples.first_readable()  # refuses a split with nothing to read
    return task


def describe(task: Task) -> dict[str, Any]:
    """What `config.json` holds."""
    config = task.settings.as_json()
    config |= {"classes": list(task.classes), "data_fingerprint": task.fingerprint}
    config["data_content"] = content_fingerprint(task.splits)
    if task.settings.teacher is not None:
        config["teacher_fingerprint"] = teacher_fingerprint(task.settings)
    return config


def announce_demo(settings: TrainSettings) -> None:
    if settings.data is None:
        for line in _DEMO_NOTICE:
            notify(line)


def warn_of_single_images(settings: TrainSettings, replicas: int) -> None:
    if settings.batch_size == replicas * settings.accumulation_steps and is_slow_on_one_image():
        notify(
            "oneDNN is very slow on one image at a time on this processor. Use a larger "
            "--batch-size, or set TF_ENABLE_ONEDNN_OPTS=0."
        )


@contextlib.contextmanager
def _resumable_faults(folder: RunFolder) -> Iterator[None]:
    """Turn faults of the machine into advice."""
    kept = "The last good checkpoint is kept"
    try:
        yield
    except DataVanished as error:
        raise RunStopped(f"{error} {kept}: run the same command to resume.") from None
    except (OSError, tf.errors.OpError) as error:
        if full := disk_full_error(error, folder.path):
            raise RunStopped(f"{full} {kept}: run the same command to resume.") from None
        if isinstance(error, OSError):
            raise RunStopped(
                f'Cannot write to "{folder.path}": {error.strerror or first_line(error)}. {kept}: '
                "check the folder, and run the same command to resume."
            ) from None
        message = " ".join(error.message.split())
        if isinstance(error, tf.errors.ResourceExhaustedError):
            advice = "Out of memory. Start a new run with more --accumulation-steps"
        elif re.search(r"[Cc]ollective|/job:(worker|chief).*(down|unhealthy|failed)", message):
            advice = "Lost contact with another worker. Run the same command on each to resume"
        elif "XLA" in message and "unsupported op" in message.lower():
            advice = "XLA cannot compile this model. Run the same command without --xla"
        else:
            raise
        raise RunStopped(f"{advice}. {kept}.") from None


def _train_in(folder: RunFolder, trainer: Trainer) -> dict[str, Any]:
    checkpointer = Checkpointer(trainer, folder)
    checkpointer.restore()
    splits, settings = trainer.task.splits, trainer.settings
    if trainer.devices.is_chief:
        for line in summary_lines(
            {name: splits[name].originals for name in _SPLITS if name in splits}
        ):
            notify(line)
    epochs = "1 epoch" if settings.epochs == 1 else f"{settings.epochs} epochs"
    notify(
        f"Training {trainer.model.name} ({count_parameters(trainer.model):,} parameters) on "
        f"{len(splits['train']):,} images of {len(trainer.task.classes)} classes, validating on "
        f"{len(splits['val']):,}: {epochs} at batch {settings.batch_size} on "
        f'{trainer.devices}, into "{folder.path}".'
    )
    warn_of_single_images(settings, trainer.devices.replicas)
    if trainer.progress.step:
        notify(f"Resuming at step {trainer.progress.step} of {trainer.total_steps}.")

    with contextlib.ExitStack() as stack:
        checkpointer.stop = stack.enter_context(catching_signals())
        observers: list[Observer] = [SpeedNotices(trainer)]
        if trainer.devices.is_chief:
            progress, board = ProgressBar(trainer), TensorBoardLog(trainer, folder.tensorboard)
            stack.callback(progress.bar.close)
            stack.callback(board.writer.close)
            observers += [progress, board]
        trainer.run([*observers, checkpointer])

    metrics = _final_metrics(trainer)
    if trainer.devices.is_chief:
        checkpointer.save_model()
        plot_curves(trainer.progress.history, trainer.task.score_name, folder.curves)
        write_json(folder.metrics, metrics)
        folder.checkpoint.unlink(missing_ok=True)
    return metrics


def _final_metrics(trainer: Trainer) -> dict[str, Any]:
    progress, splits = trainer.progress, trainer.task.splits
    best = progress.history[progress.best_epoch - 1]
    scores = {name: value for name, value in best.items() if name.startswith("val_")}
    if progress.start_score is not None:
        name = f"val_{trainer.task.score_name}"
        scores[f"start_{name}"] = progress.start_score
        if scores[name] < progress.start_score:
            notify(
                f"warning: Training ended lower than it started: {name} went from "
                f"{progress.start_score:.2%} to {scores[name]:.2%} at the best epoch. Try a lower "
                "--learning-rate, or --augmentation none."
            )
    if "test" in splits:
        scores |= trainer.evaluate("test")
    skipped = {
        name: len(split) - scores[f"{name}_images"] if name != "train" else len(split.skipped)
        for name, split in splits.items()
    }
    return {
        "model": trainer.model.name,
        "parameters": count_parameters(trainer.model),
        "epochs": len(progress.history),
        "best_epoch": progress.best_epoch,
        **scores,
        "skipped_images": sum(skipped.values()),
        "skipped_files": [s.name(i) for s in splits.values() for i in s.skipped_indices()],
        "history": progress.history,
    }
