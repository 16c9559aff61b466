"""This module defines what a checkpoint of the closures without memory holds beside its arrays.

Where a field has a `name`, that is its key in the stored format.
"""

from typing import Any

import msgspec

from .accuracy import MomentErrorState
from .stepper import StepSizeState


class StepCounts(msgspec.Struct):
    """These count a run's work so far. `inner_steps` are those that a stepper took within one turn of the run loop."""

    steps: int = 0
    inner_steps: int = msgspec.field(default=0, name="unseen")
    rejected: int = 0
    evaluations: int = 0


class MomentCheckpoint(msgspec.Struct, kw_only=True):
    """This record holds the state of a `MomentSolver` at a step boundary, apart from its arrays.

    Attributes:
        origin: The time at which the stepper's clock started.
        controller: The state of the step-size controller. If its time is beyond 0, the arrays include the time
            derivative.
        radii: The radii of the first hierarchy, of the present one, and of the two-time functions.
        sources: The source times of the two-time functions that have started.
        failure: Why the closure cannot be trusted, or else empty.
    """

    time: float
    origin: float
    controller: StepSizeState = msgspec.field(name="pace")
    radii: tuple[int, int, int]
    sources: list[float]
    counts: StepCounts
    error_state: MomentErrorState = msgspec.field(name="ledger")
    peak: list[float]
    oscillation: dict[str, list[Any]]
    failure: str
