"""These are the errors and messages that users see. Each error names the place, the cause and the remedy."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

_LONGEST_MESSAGE = 4000  # characters
_KEPT_AT_EACH_END = 400


class InputError(ValueError):
    """A model, option or file is wrong, and nothing was solved."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*map(_shortened, arguments))


def _shortened(message: object) -> object:
    """Cut the middle out of a message that quotes a huge input. The place and the remedy are at its ends."""
    if not isinstance(message, str) or len(message) <= _LONGEST_MESSAGE:
        return message
    return f"{message[:_KEPT_AT_EACH_END]} ... {message[-_KEPT_AT_EACH_END:]}"


class RunError(RuntimeError):
    """A run stopped early. `partial` is the Dataset of the times that were finished, or None."""

    partial: Any = None


class _ErrorWithRemedy(Exception):
    """This error keeps its `cause`, which is the message without the remedy, so that a caller can offer another."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause}. {remedy}" if remedy else cause)
        self.cause, self.remedy = cause, remedy


class TooLarge(_ErrorWithRemedy, InputError):
    """The method refuses the model for its size, before anything is solved. Another method may take it."""


class MethodFailure(_ErrorWithRemedy, RunError):
    """This method cannot finish the run, and another may."""


class Breakdown(MethodFailure):
    """The solution diverges, or goes negative."""


class NoisyOscillator(Breakdown):
    """The model is a noisy oscillator, which no moment closure can follow."""


class LawFailure(MethodFailure):
    """A general rate law is not a valid propensity at some counts. The rate equations may still hold."""


class TooCostly(MethodFailure):
    """The run needs too many steps, or too much time or memory."""


class WriteError(_ErrorWithRemedy, RunError):
    """A result or a checkpoint could not be written."""


class WorkerLost(RunError):
    """A dask worker died or stopped answering."""


class WorkerError(RunError):
    """A call failed on a dask worker that is still alive."""

    def __init__(self, address: str, error: Exception) -> None:
        self.error = error
        self.cause = f"{getattr(error, 'strerror', None) or error}, on the dask worker {address}"
        super().__init__(f"the run failed ({self.cause}). See that worker's log.")


class RdsbrWarning(UserWarning):
    """This warning gives a reason to doubt a result, or says how the input was read."""


def announce(message: str) -> None:
    """Log a message that tells the user why the program is taking time, or what it is doing.

    Python shows nothing below a warning unless logging is set up, so that is the level.
    """
    logging.getLogger("rdsbr").warning(message)


@contextmanager
def error_context(where: str) -> Iterator[None]:
    """Put `where` in front of the message of an InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `choices`, or lists them."""
    names = list(dict.fromkeys(choices))
    folded = {name.lower(): name for name in names}
    if close := get_close_matches(str(word)[:_LONGEST_MESSAGE].lower(), folded, n=1):
        return f"Did you mean '{folded[close[0]]}'?"
    if not names:
        return "None are defined."
    ending = ", ..." if len(names) > 20 else "."
    return f"Choose from: {', '.join(names[:20])}{ending}"


def require_known(words: Iterable[str], choices: Iterable[str], kind: str) -> None:
    """Refuse the first of `words` that is not among `choices`."""
    names = dict.fromkeys(choices)
    for word in words:
        if not isinstance(word, str) or word not in names:
            raise InputError(f"unknown {kind} '{word}'. {suggestion(word, names)}")
