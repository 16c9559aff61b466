"""This module detects a noisy oscillator, for which moment closures fail.

The runs of such a model drift out of phase, so their mean stops oscillating once their spread nears the swing. A
closure follows a single phase, and swings on.
"""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array

_MIN_TURNS = 6  # An oscillation has at least this many turning points.
_MIN_SWING = 0.1  # A swing counts if it is at least this share of the total's largest value.
_UNDAMPED = 0.5  # An oscillation is sustained while its swing keeps this share of the largest one.
_NOISY_SPREAD = 0.25  # It is noisy once the standard deviation reaches this share of the swing.


class OscillationDetector:
    """This class follows the turning points of each species' total from step to step.

    Checkpoints store every attribute under its name.
    """

    def __init__(self, totals: Array) -> None:
        self.turned_at = totals.copy()  # This is each total at its last turning point.
        self.extreme = totals.copy()  # This is the furthest that it has moved since then.
        self.rising = np.ones(len(totals), bool)
        self.turns = np.zeros(len(totals), int)
        self.peak = totals.copy()
        self.widest = np.zeros(len(totals))

    def is_noisy(self, totals: Array, variances: Callable[[], Array]) -> bool:
        """Take the totals after the next step, and return whether they oscillate with a large spread.

        `variances` gives the variances of the totals, and is called only at a turning point.
        """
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
