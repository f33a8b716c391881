"""The commands. Each checks what it can at once, imports the work, and prints the result."""

from collections.abc import Callable
from typing import Any

from keras_sharedbasis.cli.commands import (
    analyze,
    compare,
    compress,
    evaluate,
    export,
    inspect,
    models,
    predict,
    search,
    share,
    train,
)
from keras_sharedbasis.config.search_settings import SearchSettings
from keras_sharedbasis.config.settings import TrainSettings

# By its name: each command's flags, and the function that takes them.
COMMANDS: dict[str, tuple[type, Callable[[Any], None]]] = {
    "models": (models.Models, models.run),
    "inspect": (inspect.Inspect, inspect.run),
    "train": (TrainSettings, train.run),
    "evaluate": (evaluate.Evaluate, evaluate.run),
    "compare": (compare.Compare, compare.run),
    "predict": (predict.Predict, predict.run),
    "search": (SearchSettings, search.run),
    "share": (share.Share, share.run),
    "export": (export.Export, export.run),
    "compress": (compress.Compress, compress.run),
    "analyze": (analyze.Analyze, analyze.run),
}
