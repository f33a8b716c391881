"""Errors that the command line reports in one line."""

import difflib
from collections.abc import Iterable, Sequence


class UserError(ValueError):
    """Bad input. The message names the value and the remedy.

    Example:

    >>> try:
    ...     create_model("resnet50_share")
    ... except UserError as error:
    ...     print('Did you mean "resnet50_shared"' in str(error))
    True
    """


class RunStopped(RuntimeError):
    """Work ended early and can be resumed."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def did_you_mean(value: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, or nothing."""
    nearest = difflib.get_close_matches(value.lower(), list(choices), n=1)
    return f' Did you mean "{nearest[0]}"?' if nearest else ""


def some_of(names: Sequence[str], limit: int = 5) -> str:
    """The first few names, and how many more there are."""
    rest = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def first_line(error: BaseException) -> str:
    """The start of another library's error, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise UserError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_integer(name: str, value: object, minimum: int) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise UserError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
