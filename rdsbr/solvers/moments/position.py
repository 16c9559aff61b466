"""What a checkpoint of the closures without memory holds beside its arrays."""

from typing import Any

import msgspec

from .accuracy import Ledger
from .chebyshev import Pace


class Counts(msgspec.Struct):
    """`unseen` are steps that LSODA took in a stride."""

    steps: int = 0
    unseen: int = 0
    rejected: int = 0
    evaluations: int = 0


class Position(msgspec.Struct):
    """Attributes:
    radii: Of the first cascade, of the present one, and of the two-time functions.
    origin: The time at which the stepper's clock started. If the `pace` is beyond 0, the arrays have its slope.
    failure: Why the closure is in doubt, if it is.
    """

    time: float
    origin: float
    pace: Pace
    radii: tuple[int, int, int]
    sources: list[float]
    counts: Counts
    spent: float
    ledger: Ledger
    peak: list[float]
    oscillation: dict[str, list[Any]]
    failure: str
