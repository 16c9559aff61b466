"""This module formats estimated durations for messages."""

# Each row has a unit's name, its size in seconds, and the shortest duration that is given in that unit.
_UNITS = (("years", 3.156e7, 6e7), ("days", 86400, 2e5), ("h", 3600, 7200), ("min", 60, 120), ("s", 1, 0.1))


def round_to_two_figures(value: float) -> float:
    """Round an estimate to two significant figures."""
    return float(f"{value:.2g}")


def format_duration(seconds: float) -> str:
    """Return a duration in a suitable unit and to two significant figures, such as "3.5 min"."""
    name, size = next(((name, size) for name, size, shortest in _UNITS if seconds >= shortest), ("ms", 1e-3))
    return f"{round_to_two_figures(seconds / size):,g} {name}"
