"""Defines the monitor of a solve, through which a solver reports, and through which its caller can stop it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..base.errors import TooCostly
from .cost import USE_AUTO
from .problem import Problem
from .settings import Settings


def _ignore(*arguments: float) -> None:
    """Do nothing, for a solve that nobody watches."""


@dataclass
class Monitor:
    """Collects what a solver reports. It may end a solve early, but it never changes a number.

    Attributes:
        work_limit: The work after which the solve is stopped. Work is counted in estimated seconds and is not timed,
            so a solve gets equally far on any machine.
        is_strict: Whether the first sign that a closure is failing stops the solve. Otherwise it gives a warning.
        progress: The solver calls this with the fraction of the solve that is done.
        on_start: The solver calls this once it has passed its checks, and before it fills its memory.
        statistics, notes, warnings: These become attributes of the result.
    """

    work_limit: float = math.inf
    is_strict: bool = False
    progress: Callable[[float], None] = _ignore
    on_start: Callable[[], object] = _ignore
    work: float = 0.0
    statistics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_work(self, seconds: float, time: float) -> None:
        """Count the estimated seconds of a step at this time of the model."""
        self.work += seconds
        if self.work > self.work_limit:
            raise TooCostly(f"the solve had taken far longer than estimated by t = {time:.4g}", USE_AUTO)

    def warn(self, message: str) -> None:
        """Add a warning, unless it was given before."""
        if message not in self.warnings:
            self.warnings.append(message)


class Attempt(NamedTuple):
    """One method's attempt at a problem. These are the three arguments of every solver."""

    problem: Problem
    settings: Settings
    monitor: Monitor
