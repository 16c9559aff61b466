"""Defines how a problem is solved: every choice that is made before a solve starts."""

from dataclasses import dataclass, fields
from typing import Any

from ..parallel.resources import Resources


@dataclass(frozen=True)
class Settings:
    """The numerical choices of one solve. The same problem and settings give the same result.

    `workflows/planning.py` makes them from the user's options. A solver cannot tell which of them were typed.

    Attributes:
        method: A key of `catalogue.METHODS`.
        tol: The relative numerical error of the means.
        dt: The length of Euler steps, or None for adaptive steps.
        self_energy: The spatial form of SBR's self-energy, "local" or "full".
        max_steps: The number of steps after which SBR gives up.
        radius: The radius of the first windows, in hops.
        max_radius: A closure without memory widens its windows no further than this, if it is given.
        fixed_windows: Whether all windows keep `radius`, those of responses included.
        single_precision: Whether SBR keeps its history in single precision.
        specialised: Whether to compile kernels for this one network.
        runs: The number of exact runs.
        trajectories: How many of those are also returned whole.
        seed: The seed of all the runs.
        budget: The seconds after which sampling stops short of `runs`, if it is given.
        resources: Where the solve runs. Threads and workers do not change its result.
    """

    method: str
    tol: float
    dt: float | None = None
    self_energy: str = "local"
    max_steps: int = 20_000
    radius: int = 0
    max_radius: int | None = None
    fixed_windows: bool = False
    single_precision: bool = False
    specialised: bool = False
    runs: int = 0
    trajectories: int = 0
    seed: int | None = None
    budget: float | None = None
    resources: Resources = Resources()

    def as_dict(self) -> dict[str, Any]:
        """Return the choices that a result depends on, as plain values."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "resources"}
