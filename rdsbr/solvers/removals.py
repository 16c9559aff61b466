"""Checks for a closure the events that take a known number of molecules away, as `add = { A = -2 }` does.

An exact method stops if a run has too few. A closure knows only the mean and the variance, so it judges by those.
"""

from collections.abc import Callable, Sequence

from ..system.events import Jump, ResetMap, may_make_negative, negative_count_error
from .monitor import Attempt
from .sample import Sample

_SAFE_DEVIATIONS = 2.0  # A count whose mean is so many standard deviations above zero is seldom negative.


def inspect_removals(attempt: Attempt, jumps: Sequence[Jump], reset: ResetMap, sample: Callable[[], Sample]) -> None:
    """Stop if the jumps would make a mean negative, and warn if single cells may have too few molecules.

    `reset` is the effect of the jumps, and `sample` gives the state before them.
    """
    labels = {change.species: change.label for jump in jumps for change in jump.changes if may_make_negative(change)}
    if not labels:
        return
    problem, settings, monitor = attempt
    before = sample()
    for species, label in labels.items():
        losing = reset.amount[:, species] < 0
        kept, amount = reset.kept[losing, species], reset.amount[losing, species]
        mean = kept * before.mean[losing, species] + amount
        variance = kept * before.covariance[losing, species]
        slack = max(settings.tol, 1e-6) * (1 - amount)
        if (mean < -slack).any():
            raise negative_count_error(label, before.time)
        name = problem.system.network.species[species]
        warning = (
            f"Too few molecules: the event '{label}' may take more of '{name}' than a "
            "compartment holds, and the result then includes negative counts. Bound its value with max(0, ...)."
        )
        is_doubtful = (mean + slack) ** 2 < _SAFE_DEVIATIONS**2 * (variance - slack)
        if is_doubtful.any() and settings.method != "mak":
            monitor.warn(warning)
