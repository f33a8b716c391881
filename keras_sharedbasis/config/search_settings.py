"""A search's settings. Imports no TensorFlow."""

import dataclasses
import math
from pathlib import Path
from typing import Literal

from keras_sharedbasis.config.settings import Schedule, TrainSettings, flag
from keras_sharedbasis.config.shipped import is_shipped
from keras_sharedbasis.utils.errors import UserError, check_integer

Bases = Literal["single", "double", "both"]
Tuner = Literal["bayesian", "hyperband", "random", "grid"]

_DEFAULT_FAMILY = "cifar_resnet20"
_DEFAULT_TRIALS = 20


@dataclasses.dataclass(frozen=True)
class SearchSettings(TrainSettings):
    """Find the best ranks within a budget. The same command resumes, and more --trials extend.

    Example:

    >>> SearchSettings("cifar_resnet20", data="cifar10", max_parameters=150_000).tuner
    'bayesian'
    """

    model: str | None = _DEFAULT_FAMILY
    """The family to search. A Keras file, a run or a hub model in --weights needs none."""
    weights: str | Path | None = None
    """A trained model, from which every candidate starts. Without it, they train from scratch."""
    epochs: int | None = None
    """For each trial (the most, for Hyperband). Default: 10 from scratch, or else part of one."""
    schedule: Schedule | None = "short"
    """paper: drops. short: warm-up and cosine. fast: Muon."""
    tuner: Tuner = "bayesian"
    """How to choose the candidates."""
    trials: int | None = None
    """The most to train. Default: 20, or for a grid or Hyperband, all that it plans."""
    max_parameters: int | None = None
    """Candidates with more parameters are not trained."""
    max_macs: int | None = None
    """Candidates with more multiply-accumulates for one image are not trained."""
    shared_ranks: tuple[int, ...] | None = None
    """The shared ranks to try in the narrowest stage. Default: a range that suits the model."""
    unique_ranks: tuple[int, ...] | None = None
    """The unique ranks to try there."""
    bases: Bases = "both"
    """One basis for each stage, two, or either."""
    per_stage: bool = False
    """Choose each stage's ranks separately, as is always done with --weights."""
    tune_ortho_weight: bool = False
    """Search the penalty's strength too. Families without ranks always do."""
    baseline: bool = True
    """Whether the unshared network is scored too, for comparison. --no-baseline skips it."""
    parent_epochs: int | None = dataclasses.field(default=None, kw_only=True)
    """First train the unshared network for this long, and start every candidate from it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        is_whole = self.starts_from_saved_model and not is_shipped(self.weights or "")
        if self.model == _DEFAULT_FAMILY and (is_whole or isinstance(self.weights, str)):
            object.__setattr__(self, "model", None)
        if self.detector is not None:
            raise UserError("A search is for classifiers. Leave out --detector.")
        for name in ("trials", "max_parameters", "max_macs", "parent_epochs"):
            if getattr(self, name) is not None:
                check_integer(flag(name), getattr(self, name), 1)

    def for_trial(self, **changes: object) -> TrainSettings:
        shared = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(TrainSettings)
        }
        return TrainSettings(**{**shared, **changes})


def most_trials(tuner: Tuner, trials: int | None) -> float:
    """A grid and Hyperband end by themselves."""
    return trials or (_DEFAULT_TRIALS if tuner in ("random", "bayesian") else math.inf)


def check_suits_a_model(bases: Bases) -> None:
    if bases == "double":
        raise UserError('A trained model gets one basis for each group. Leave out "double" bases.')
