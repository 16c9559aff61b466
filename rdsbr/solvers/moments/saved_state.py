"""What a checkpoint of the closures without memory holds beside its arrays."""

from typing import Any

import msgspec

from .accuracy import MomentErrorState
from .chebyshev import StepSizeState


class StepCounts(msgspec.Struct):
    """`unseen` are steps that LSODA took in a stride."""

    steps: int = 0
    inner_steps: int = msgspec.field(default=0, name="unseen")
    rejected: int = 0
    evaluations: int = 0


class MomentCheckpoint(msgspec.Struct, kw_only=True):
    """Attributes:
    radii: Of the first cascade, of the present one, and of the two-time functions.
    origin: The time at which the stepper's clock started. If the `pace` is beyond 0, the arrays have its slope.
    failure: Why the closure is in doubt, if it is.
    """

    time: float
    origin: float
    controller: StepSizeState = msgspec.field(name="pace")
    radii: tuple[int, int, int]
    sources: list[float]
    counts: StepCounts
    spent: float
    error_state: MomentErrorState = msgspec.field(name="ledger")
    peak: list[float]
    oscillation: dict[str, list[Any]]
    failure: str
