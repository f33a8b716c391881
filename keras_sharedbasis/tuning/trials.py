"""How a search's candidates are trained: from scratch, or briefly from one trained model."""

import abc
import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_sharedbasis.config.model_names import parse_name
from keras_sharedbasis.config.run_folder import RunFolder
from keras_sharedbasis.config.search_settings import SearchSettings, check_suits_a_model
from keras_sharedbasis.config.settings import TrainSettings
from keras_sharedbasis.data.calibration import calibration_from_examples
from keras_sharedbasis.data.holding_out import hold_out
from keras_sharedbasis.data.image_set import Splits
from keras_sharedbasis.factorization.factorizer import Factorizer
from keras_sharedbasis.graph.profiling import Profile, profile
from keras_sharedbasis.graph.signature import signature_of
from keras_sharedbasis.inference.predictor import Predictor
from keras_sharedbasis.training.devices import Devices
from keras_sharedbasis.training.run import describe, train, warn_of_single_images
from keras_sharedbasis.tuning.family_space import FamilySpace
from keras_sharedbasis.tuning.kept import Kept
from keras_sharedbasis.tuning.model_space import ModelSpace
from keras_sharedbasis.tuning.space import Space, Values
from keras_sharedbasis.tuning.trial_task import TrialTask, train_trial
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.weights.saved import load_saved_model

_CALIBRATION_IMAGES = 640
# By default a trial trains on as many images as take this much arithmetic, within these bounds.
_BRIEF_MACS, _BRIEF_IMAGES = 2e11, (1000, 10_000)
_HYPERBAND_EPOCHS = 3
# For Muon, whose steps suit weights of any size. Fine-tuning's AdamW undoes more than it mends.
_LEARNING_RATE = 0.001


class Trials(abc.ABC):
    """Making one refuses what can be seen to fail. A trial's result is `TrialTask.hits`."""

    space: Space
    config: dict[str, Any]  # what `config.json` holds
    epochs: int  # of a trial, or of Hyperband's longest

    def __init__(self, settings: SearchSettings, splits: Splits, devices: Devices) -> None:
        self.given, self.splits, self._devices = settings, splits, devices

    def _describe(self, task: TrialTask) -> None:
        warn_of_single_images(task.settings, self._devices.replicas)
        self.config, self.epochs = describe(task), task.settings.epochs or 0

    def prepare(self, folder: RunFolder) -> None:  # noqa: B027
        """Do any long work that comes before the first trial."""

    def ortho_weight(self, values: Values) -> float:
        return values.get("ortho_weight", self.given.ortho_weight)

    def epochs_of(self, values: Values) -> int:
        return values.get("tuner/epochs", self.epochs)

    @abc.abstractmethod
    def train(self, values: Values, kept: Kept, trial: str) -> np.ndarray:
        """Train a candidate, and save it as `kept.model(trial)`."""

    @abc.abstractmethod
    def score_baseline(self) -> np.ndarray: ...

    @abc.abstractmethod
    def baseline_counts(self) -> Profile: ...

    @abc.abstractmethod
    def further_training(self, values: Values, folder: RunFolder) -> TrainSettings:
        """The settings with which to train the winner."""


class FromScratch(Trials):
    """Hyperband's promoted candidates start again, so that each gets a whole schedule."""

    space: FamilySpace

    def __init__(self, settings: SearchSettings, splits: Splits, devices: Devices) -> None:
        if settings.schedule != "paper":
            settings = settings.with_defaults(epochs=10)
        super().__init__(settings, splits, devices)
        self._describe(task := TrialTask(settings, devices.replicas, splits))
        names = [field.name for field in dataclasses.fields(FamilySpace)]
        options = {name: getattr(task.settings, name) for name in names if name != "classes"}
        self.space = FamilySpace(classes=len(task.classes), **options)

    def _settings(self, values: Values, epochs: int) -> TrainSettings:
        name, ortho_weight = self.space.name(values), self.ortho_weight(values)
        return self.given.for_trial(
            model=name, ortho_weight=ortho_weight, epochs=epochs, output=None
        )

    def _train(self, settings: TrainSettings, path: Path | None) -> np.ndarray:
        task = TrialTask(settings, self._devices.replicas, self.splits)
        return train_trial(task, self._devices, path)

    def train(self, values: Values, kept: Kept, trial: str) -> np.ndarray:
        return self._train(self._settings(values, self.epochs_of(values)), kept.model(trial))

    def score_baseline(self) -> np.ndarray:
        notify(f"Training the baseline, {self.space.baseline}.")
        return self._train(
            self.given.for_trial(model=self.space.baseline, epochs=self.epochs), None
        )

    def baseline_counts(self) -> Profile:
        return self.space.profile(self.space.baseline)

    def further_training(self, values: Values, folder: RunFolder) -> TrainSettings:
        return self._settings(values, self.epochs)


class FromParent(Trials):
    """Each candidate is the parent, factorised, and then distilled from it for a few steps.

    The parent is `model`, or `--weights`, or what `--parent-epochs` makes of those or the family.
    """

    def __init__(
        self, settings: SearchSettings, splits: Splits, devices: Devices, model: keras.Model | None
    ) -> None:
        check_suits_a_model(settings.bases)
        self._as_typed = settings
        self._is_brief = settings.epochs is None and settings.max_images is None
        epochs = _HYPERBAND_EPOCHS if settings.tuner == "hyperband" else 1
        if settings.optimizer is settings.learning_rate is settings.weight_decay is None:
            settings = settings.with_defaults(optimizer="muon", learning_rate=_LEARNING_RATE)
        super().__init__(settings.with_defaults(epochs=epochs), splits, devices)
        keras.utils.set_random_seed(settings.seed)
        if settings.parent_epochs:  # untrained for now, to check the budget on
            model = TrialTask(self._parent_settings(), devices.replicas, splits).build_model()
        self._adopt(model)
        self._describe(self._parent_task)
        self.config["trial_images"] = len(self._trial_splits()["train"])
        if not settings.parent_epochs:
            self.config["parent_fingerprint"] = _fingerprint(self._parent)

    def _adopt(self, model: keras.Model | None) -> None:
        self._parent_task = TrialTask(self.given, self._devices.replicas, self.splits, model)
        self._parent = self._parent_task.build_model()
        self._make_space()

    def _make_space(self) -> None:
        given, examples = self.given, self._parent_task.splits["train"]
        signature = signature_of(self._parent)
        images = calibration_from_examples(examples, signature, _CALIBRATION_IMAGES, given.seed)
        self.space = ModelSpace(
            Factorizer(self._parent, images),
            given.max_parameters,
            given.max_macs,
            given.shared_ranks,
            given.unique_ranks,
            given.tune_ortho_weight,
        )

    def _parent_settings(self, output: Path | None = None) -> TrainSettings:
        """The optimizer's flags are for the trials."""
        given = self.given
        return given.for_trial(
            model=given.model and parse_name(given.model).baseline,
            epochs=given.parent_epochs,
            schedule="short" if given.weights else "fast",
            output=output,
            **dict.fromkeys(("optimizer", "learning_rate", "weight_decay")),
        )

    def prepare(self, folder: RunFolder) -> None:
        if self.given.parent_epochs:
            train(self._parent_settings(output := folder.path / "parent"))
            self._adopt(load_saved_model(output))
            return
        notify("If the model was trained on the validation images, every score is too high.")
        first = _fingerprint(self._parent)
        self._parent_task.warm_start(self._parent, tf.distribute.get_strategy())
        if _fingerprint(self._parent) != first:  # it has a new head
            self._make_space()

    def _trial_splits(self) -> Splits:
        count = int(np.clip(_BRIEF_MACS / self.baseline_counts().macs, *_BRIEF_IMAGES))
        if not self._is_brief or count >= len(self.splits["train"]):
            return self.splits
        some, _ = hold_out(self.splits["train"], count, self.given.seed, from_every_class=True)
        return {**self.splits, "train": some}

    def train(self, values: Values, kept: Kept, trial: str) -> np.ndarray:
        epochs, earlier = self.epochs_of(values), values.get("tuner/trial_id")
        if earlier is not None and kept.model(earlier).exists():  # Hyperband has promoted it
            candidate = load_saved_model(kept.model(earlier))
            epochs = max(epochs - values["tuner/initial_epoch"], 1)
        else:
            candidate = self.space.build(values, self.ortho_weight(values))
        settings = self.given.for_trial(epochs=epochs, weights=None, pixels=None)
        splits, replicas = self._trial_splits(), self._devices.replicas
        task = TrialTask(settings, replicas, splits, candidate, teacher=self._parent)
        return train_trial(task, self._devices, kept.model(trial), may_keep_start=True)

    def score_baseline(self) -> np.ndarray:
        task = self._parent_task
        batch_size = (task.settings.batch_size or 1) // task.settings.accumulation_steps
        predictor = Predictor(
            lambda batch: task.forward(self._parent, batch),
            tf.distribute.get_strategy(),
            batch_size,
        )
        task.measure(predictor, task.splits["val"])
        return task.hits[-1]

    def baseline_counts(self) -> Profile:
        return profile(self._parent)

    def further_training(self, values: Values, folder: RunFolder) -> TrainSettings:
        unset = dict.fromkeys(("model", "output", "epochs", "pixels"))
        return self._as_typed.for_trial(weights=folder.path, **unset)


def _fingerprint(model: keras.Model) -> str:
    digest = hashlib.sha256()
    for weight in model.get_weights():
        digest.update(weight.tobytes())
    return digest.hexdigest()[:16]
