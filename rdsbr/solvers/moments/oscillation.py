"""Spots a noisy oscillator.

Its runs drift out of phase, so their mean stops oscillating once their spread nears the swing.
A closure follows a single phase, and swings on.
"""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array

_MIN_TURNS = 6
_MIN_SWING = 0.1  # the least that counts, of a total's largest value
_UNDAMPED = 0.5  # of the largest swing
_NOISY_SPREAD = 0.25  # a standard deviation of this much of the swing


class OscillationDetector:
    """Follows each species' total from step to step."""

    def __init__(self, totals: Array) -> None:
        self.turned_at = totals.copy()  # the value at the last turn
        self.extreme = totals.copy()  # the furthest since then
        self.rising = np.ones(len(totals), bool)
        self.turns = np.zeros(len(totals), int)
        self.peak = totals.copy()
        self.widest = np.zeros(len(totals))

    def is_noisy(self, totals: Array, variances: Callable[[], Array]) -> bool:
        """Take the next totals. `variances` gives theirs, and is called only at a turn."""
        self.peak = np.maximum(self.peak, totals)
        self.extreme = np.where(self.rising, np.maximum(self.extreme, totals), np.minimum(self.extreme, totals))
        turning = abs(totals - self.extreme) > _MIN_SWING * self.peak + 1e-6
        if not turning.any():
            return False
        swing = abs(self.extreme - self.turned_at) * turning
        self.widest = np.maximum(self.widest, swing)
        self.turned_at = np.where(turning, self.extreme, self.turned_at)
        self.extreme = np.where(turning, totals, self.extreme)
        self.rising ^= turning
        self.turns += turning
        sustained = turning & (self.turns >= _MIN_TURNS) & (swing > _UNDAMPED * self.widest)
        return bool(sustained.any() and (variances() > (_NOISY_SPREAD * swing) ** 2)[sustained].any())
