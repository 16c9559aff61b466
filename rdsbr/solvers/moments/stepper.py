"""This module defines the protocol that the run loop expects of a time stepper.

A stepper integrates over one `Interval`, in which the right-hand side is smooth. Its clock starts at 0 at the beginning
of the interval, so that it can take tiny steps just after a rate has switched. `RKC`, `DistributedRKC`, `Lsoda` and
`Euler` implement the protocol.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ...base.arrays import Array
from ...system.rates import Schedule

CountEvaluation = Callable[[float], None]  # A stepper calls it for each evaluation, with the time on its own clock.


class Interval(NamedTuple):
    """An interval is the part of a run that one stepper may cover.

    Attributes:
        origin, end: The times of the run at which the stepper's clock starts and stops.
        max_step: The longest step that is allowed.
        schedule: The run's schedule if the rates depend on the time, and otherwise None.
    """

    origin: float
    end: float
    max_step: float = math.inf
    schedule: Schedule | None = None

    @property
    def span(self) -> float:
        return self.end - self.origin

    def rate_time(self, time: float) -> float:
        """Convert a time on the stepper's clock to the time of the rates, which keeps clear of their switches."""
        return self.schedule.clamp_to_interval(self.origin + time, self.origin) if self.schedule else self.origin + time


class StepSizeState(NamedTuple):
    """This state of a step-size controller is enough to resume exactly. Checkpoints store the fields in this order.

    Attributes:
        dt_next: The size of the next step, or 0 if it is still to be chosen.
        time: The time on the stepper's clock. If it is 0, the stepper starts afresh.
        safety_factor: A factor on the estimate of the spectral radius, which an unstable step raises.
    """

    dt_next: float = 0.0
    time: float = 0.0
    safety_factor: float = 1.0


class Stepper(Protocol):
    """This class advances a state over one interval. A stepper that subclasses this gets the defaults below.

    Attributes:
        state: The state at `time`. It is an array, or a `RemoteState` that stands for one on a cluster.
        time: The time on the stepper's clock.
        controller: What a new stepper needs beside `checkpoint_arrays` to carry on from here.
        rejected: The number of steps that were rejected.
        inner_steps: The number of steps that were taken beyond one for each call of `step`.
    """

    state: Any
    time: float = 0.0
    controller: StepSizeState = StepSizeState()
    rejected: int = 0
    inner_steps: int = 0

    def step(self, until: float) -> bool:
        """Take one step, or a few of which only the last may pass `until`. Return False if no step is short enough."""

    def interpolate(self, time: float) -> Any:
        """Return the state at a time within the last step. It is valid until the next call."""

    @property
    def needs_restart(self) -> bool:
        """Return whether a new stepper should take over from the present state."""
        return False

    def checkpoint_arrays(self) -> dict[str, Array]:
        """Return the arrays of a checkpoint by their stored keys: "state", and perhaps its time derivative, "slope"."""
        return {"state": self.state}
