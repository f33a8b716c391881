"""From arguments to a command, and from errors to an exit status."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tyro

from keras_sharedbasis.cli import commands, options
from keras_sharedbasis.console import notify
from keras_sharedbasis.errors import RunStopped, UserError
from keras_sharedbasis.search.settings import SearchSettings
from keras_sharedbasis.settings import TrainSettings

_COMMANDS: dict[str, tuple[type, Callable[[Any], None]]] = {
    "models": (options.Models, commands.models),
    "train": (TrainSettings, commands.train),
    "evaluate": (options.Evaluate, commands.evaluate),
    "predict": (options.Predict, commands.predict),
    "search": (SearchSettings, commands.search),
    "share": (options.Share, commands.share),
    "export": (options.Export, commands.export),
    "analyze": (options.Analyze, commands.analyze),
}
_STYLE = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)


@contextlib.contextmanager
def _exit_on_error() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        notify(f"error: {error}")
        sys.exit(2)
    except RunStopped as error:
        notify(str(error))
        sys.exit(error.status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        where = f' "{error.filename}"' if error.filename else " a file"
        notify(f"error: Cannot use{where}: {error.strerror or error}. Check the path and the disk.")
        sys.exit(2)
    except KeyboardInterrupt:
        notify("Interrupted.")
        sys.exit(130)


def _unchecked(kind: type) -> type:
    """A twin of a settings class that skips its checks, whose errors tyro would put in a box."""
    return type(kind.__name__, (kind,), {"__post_init__": lambda _: None, "__doc__": kind.__doc__})


def _run(parsed: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    kind, command = next(
        entry for entry in _COMMANDS.values() if entry[0] in type(parsed).__bases__
    )
    command(kind(**vars(parsed)))


def main(args: Sequence[str] | None = None) -> None:
    """Run the `sharedbasis` command."""
    with _exit_on_error():
        parsed = tyro.extras.subcommand_cli_from_dict(
            {name: _unchecked(kind) for name, (kind, _) in _COMMANDS.items()},
            prog="sharedbasis",
            description="Train, search, convert and export CNNs with deeply shared filter bases.",
            args=args,
            config=_STYLE,
        )
        _run(parsed)


def run_recipe(settings: Any, description: str | None = None) -> None:
    """Run an experiment from a script. Flags on its command line override `settings`."""
    with _exit_on_error():
        kind = _unchecked(type(settings))
        _run(tyro.cli(kind, default=kind(**vars(settings)), description=description, config=_STYLE))
