"""A search's settings. Imports no TensorFlow."""

import dataclasses
from typing import Literal

from keras_sharedbasis.config.settings import Schedule, TrainSettings, flag
from keras_sharedbasis.utils.errors import UserError, check_integer

Bases = Literal["single", "double", "both"]


@dataclasses.dataclass(frozen=True)
class SearchSettings(TrainSettings):
    """Find the best ranks of a family within a budget. The same command again resumes.

    Example:

    >>> SearchSettings("cifar_resnet20", data="cifar10", max_parameters=150_000).tuner
    'bayesian'
    """

    model: str | None = "cifar_resnet20"
    """The family to search."""
    epochs: int | None = None
    """For each trial (the most, for Hyperband). Default: 10, unless --schedule is paper."""
    schedule: Schedule | None = "short"
    """paper: drops. short: warm-up and cosine. fast: Muon."""
    tuner: Literal["bayesian", "hyperband", "random", "grid"] = "bayesian"
    """How to choose the candidates."""
    trials: int | None = None
    """The most to train. Default: 20, or for a grid or Hyperband, all that it plans."""
    max_parameters: int | None = None
    """Candidates with more parameters are not trained."""
    max_macs: int | None = None
    """Candidates with more multiply-accumulates for one image are not trained."""
    shared_ranks: tuple[int, ...] | None = None
    """The first stage's shared ranks to try. Default: a range that suits the family."""
    unique_ranks: tuple[int, ...] | None = None
    """The first stage's unique ranks to try."""
    bases: Bases = "both"
    """One basis for each stage, two, or either."""
    per_stage: bool = False
    """Choose each stage's ranks separately."""
    tune_ortho_weight: bool = False
    """Search the penalty's strength too. Families without ranks always do."""
    baseline: bool = True
    """Whether the unshared network is trained too, for comparison. --no-baseline skips it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            raise UserError("A search trains from scratch. For --weights, see `sharedbasis share`.")
        if self.detector is not None:
            raise UserError("A search is for classifiers. Leave out --detector.")
        for name in ("trials", "max_parameters", "max_macs"):
            if getattr(self, name) is not None:
                check_integer(flag(name), getattr(self, name), 1)

    def for_trial(self, **changes: object) -> TrainSettings:
        shared = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(TrainSettings)
        }
        return TrainSettings(**{**shared, **changes})
