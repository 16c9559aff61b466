"""This module checks that a worker has the client's release of rdsbr, before it loads any of the client's objects.

Another release might give other numbers. It might also fail to unpickle a task, and dask then closes the worker.
"""

from collections.abc import Callable
from typing import Any

from .. import __version__
from ..base.dask_internals import dumps
from ..base.errors import InputError


def on_same_release(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Return `function` with its first arguments bound, in a form that any worker can load.

    On a worker with another release of rdsbr, or with none, a call raises ImportError.
    """
    pickled = dumps((function, arguments))
    wanted = __version__

    # A nested function is sent by value. It must not use the globals of this module.
    def call(*more: Any) -> Any:
        import pickle
        import socket
        from importlib import import_module

        try:
            found = import_module("rdsbr").__version__
        except ImportError as error:
            raise ImportError(f"the host {socket.gethostname()} cannot import rdsbr: {error}") from None
        if found != wanted:
            raise ImportError(f"the host {socket.gethostname()} has rdsbr {found}")
        loaded, first = pickle.loads(pickled)
        return loaded(*first, *more)

    return call


def wrong_release_error(cause: object) -> InputError:
    """Return the error for a worker that has another release of rdsbr, or cannot import it."""
    return InputError(f"a dask worker cannot run this solve ({cause}). Install rdsbr {__version__} on every worker.")
