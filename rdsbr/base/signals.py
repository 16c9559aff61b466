"""Ctrl-C and SIGTERM, held back until a run can stop cleanly."""

import signal
import threading
from typing import Any


class Interruption:
    """Within this context, the first signal only sets `happened`. The second stops the run at once."""

    def __init__(self) -> None:
        self.happened = False
        self._before: dict[int, Any] = {}

    def _handle(self, number: int, frame: object) -> None:
        if self.happened:
            raise KeyboardInterrupt
        self.happened = True

    def __enter__(self) -> "Interruption":
        if threading.current_thread() is threading.main_thread():
            self._before = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
