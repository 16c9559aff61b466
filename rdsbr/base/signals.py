"""Ctrl-C, SIGTERM and a closed terminal all stop a run in the same way, so that it can save what it has."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Handle these signals with `handler` within this context. Only the main thread can, so others do nothing."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                previous = signal.signal(number, handler)  # It is None if Python did not install it.
                stack.callback(signal.signal, number, previous or signal.SIG_DFL)
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Make a signal that would end the process raise KeyboardInterrupt instead, within this context."""
    fatal = [number for number in _STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    with _handling(fatal, signal.default_int_handler):
        yield


class DeferredInterrupt(ExitStack):
    """This context defers an interrupt: the first signal only sets `requested`. A second one stops the run at once."""

    requested = False

    def _handle(self, number: int, frame: object) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True

    def __enter__(self) -> "DeferredInterrupt":
        under_nohup = [n for n in _STOP_SIGNALS if n.name == "SIGHUP" and signal.getsignal(n) == signal.SIG_IGN]
        self.enter_context(_handling([n for n in _STOP_SIGNALS if n not in under_nohup], self._handle))
        return self
