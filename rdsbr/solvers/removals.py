"""A closure's check of events that take a known number of molecules away, as `add = { A = -2 }` does.

An exact method stops if a run has too few. A closure knows only the mean and the variance, so it judges by those.
"""

from collections.abc import Iterable

import numpy as np

from ..system.events import Change, Jump, may_overdraw, overdrawn
from .job import Job, Sample

_CLEAR = 2.0  # standard deviations above zero, from which on a count is seldom negative


def removals_in(jumps: Iterable[Jump]) -> list[Change]:
    return [change for jump in jumps for change in jump.changes if may_overdraw(change)]


def inspect_removals(job: Job, removals: Iterable[Change], after: Sample) -> None:
    """Stop if a mean has become negative, and warn if single cells may have had too few molecules."""
    for change in removals:
        taken = np.where(change.inside, -change.value.value, 0)
        mean = after.mean[taken > 0, change.species]
        variance = np.maximum(after.covariance[taken > 0, change.species], 0)
        slack = max(job.options.tol, 1e-6) * (1 + taken[taken > 0])
        if (mean < -slack).any():
            raise overdrawn(change.label, after.time)
        name = job.system.network.species[change.species]
        warning = (
            f"Too few molecules: the event '{change.label}' may take more of '{name}' than a compartment holds, and "
            "the result then includes negative counts. Bound its value with max(0, ...), and use --method auto."
        )
        is_doubtful = (mean + slack) ** 2 < _CLEAR**2 * (variance - slack)
        if is_doubtful.any() and job.options.method != "mak" and warning not in job.warnings:
            job.warnings.append(warning)
