"""From arguments to a command, and from errors to an exit status."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import tyro

from keras_sharedbasis.cli.commands import COMMANDS
from keras_sharedbasis.utils.console import notify
from keras_sharedbasis.utils.disk import disk_full_error
from keras_sharedbasis.utils.errors import RunStopped, UserError

_STYLE = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)


@contextlib.contextmanager
def _naming_a_full_disk() -> Iterator[None]:
    """For the writes that are not ours: the libraries' caches, and the standard output."""
    try:
        yield
        sys.stdout.flush()
    except RunStopped:
        raise
    except Exception as error:
        file = getattr(error, "filename", None)
        if full := disk_full_error(error, Path(file).parent if isinstance(file, str) else None):
            raise full from None
        raise


@contextlib.contextmanager
def _exit_on_error() -> Iterator[None]:
    try:
        with _naming_a_full_disk():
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
    summary = (kind.__doc__ or "").partition("Example:")[0].strip()  # which is for Python
    return type(kind.__name__, (kind,), {"__post_init__": lambda _: None, "__doc__": summary})


_TWINS = {kind: _unchecked(kind) for kind, _ in COMMANDS.values()}
_PARSED = {_TWINS[kind]: (kind, command) for kind, command in COMMANDS.values()}


def _run(parsed: Any) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a class name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    kind, command = _PARSED[type(parsed)]
    command(kind(**vars(parsed)))


def main(args: Sequence[str] | None = None) -> None:
    """Run the `sharedbasis` command."""
    with _exit_on_error():
        parsed = tyro.extras.subcommand_cli_from_dict(
            {name: _TWINS[kind] for name, (kind, _) in COMMANDS.items()},
            prog="sharedbasis",
            description="Train, search, convert and export CNNs with deeply shared filter bases.",
            args=args,
            config=_STYLE,
        )
        _run(parsed)


def run_recipe(settings: Any, description: str | None = None) -> None:
    """Run an experiment from a script. Flags on its command line override `settings`.

    Args:
        settings: A `TrainSettings` or a `SearchSettings`.
        description: What `--help` starts with.

    Raises:
        SystemExit: With the command line's status, after one line that says what went wrong.

    Example:
        In a script, this trains the model, and `python script.py --epochs 5` shortens it.

        >>> settings = TrainSettings(model="cifar_resnet32_s16u1", data="cifar10")
        >>> run_recipe(settings, "ResNet32 with shared bases, on CIFAR-10.")  # doctest: +SKIP
    """
    with _exit_on_error():
        twin = _TWINS[type(settings)]
        _run(tyro.cli(twin, default=twin(**vars(settings)), description=description, config=_STYLE))
