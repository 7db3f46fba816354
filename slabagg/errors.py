"""The errors that slabagg raises on purpose, and the wording that messages share."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

MOST_NAMED = 8  # items of a list in a message

# True while a command runs. A message to a Ray actor carries it along.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class SlabaggError(Exception):
    """Base of every error whose message is written for the user. The command line prints it without a traceback.

    Examples
    --------
    >>> import slabagg
    >>> try:
    ...     slabagg.run([[1.0], [2.0]], [0, 1], workers=-1)
    ... except slabagg.SlabaggError as error:
    ...     print(error)
    workers must be a whole number of at least 0, not -1
    """


class InputError(SlabaggError, ValueError):
    """The data, a setting or a stored file cannot be used as given. It is a `ValueError` too.

    Examples
    --------
    >>> import slabagg
    >>> slabagg.run([[1.0], [2.0]], [0, 1, 1])
    Traceback (most recent call last):
    slabagg.errors.InputError: X has 2 rows, but y has 3
    """


class ClusterError(SlabaggError, RuntimeError):
    """Ray could not start, reach or keep the workers that were asked for. It is a `RuntimeError` too.

    Examples
    --------
    Workers never change the answer, so a program may do without them:

    >>> import slabagg
    >>> def run_anywhere(X, y, workers):
    ...     try:
    ...         return slabagg.run(X, y, loss="squared", workers=workers)
    ...     except slabagg.ClusterError:
    ...         return slabagg.run(X, y, loss="squared")
    >>> run_anywhere([[1.0], [2.0], [3.0]], [2.1, 3.9, 6.0], workers=0).summary["rows"]
    3
    """


def advice(command_line: str, python: str) -> str:
    """Choose the wording that the caller can follow: flags in a command, and arguments in Python."""
    return command_line if ON_COMMAND_LINE.get() else python


def joined(items: Sequence[Any], word: Callable[[Any], str] = str, most: int = MOST_NAMED) -> str:
    """Put the first items in words, and count the rest."""
    text = ", ".join(map(word, items[:most]))
    if len(items) <= most:
        return text
    return f"{text} and {len(items) - most:,} more"
