"""Measures how much of each species' turnover is due to correlations, which tells best when `kirkwood` is off."""

import numpy as np

from ..solvers.problem import Problem
from ..solvers.sample import Sample, fluxes_of

# A closure is often over 2% off if all corrections exceed the first share, or those that raise a flux the second.
_MOST_CHANGED = 0.37
_MOST_RAISED = 0.03
_FEWEST_RENEWALS = 2  # Each species counts as turning over at least so often in a run.


class TurnoverShares:
    """Sums each species' turnover over the samples, and the parts of it that correlations cause.

    With `only_laws`, only the corrections of general laws count.
    """

    def __init__(self, problem: Problem, only_laws: bool) -> None:
        network = problem.system.network
        self.problem = problem
        self.counted = network.law_reactions if only_laws else slice(None)
        self.turnover, self.changed, self.raised = np.zeros((3, problem.system.n_species))

    def observe(self, sample: Sample) -> None:
        change = self.problem.system.network.change
        plain, added = fluxes_of(self.problem, sample)
        self.turnover += _FEWEST_RENEWALS * sample.mean.sum(axis=0) / self.problem.t_end
        self.turnover += abs(plain + added).sum(axis=0) @ np.maximum(-change, 0)
        added, change = added[:, self.counted], change[self.counted]
        self.changed += abs(added).sum(axis=0) @ abs(change)
        self.raised += np.maximum(added, 0).sum(axis=0) @ abs(change)

    def excess(self) -> str | None:
        """Return a clause on the species that is furthest beyond a limit, if any is."""
        shares = np.array([self.changed, self.raised]) / np.where(self.turnover > 0, self.turnover, np.inf)
        over = shares / [[_MOST_CHANGED], [_MOST_RAISED]]
        kind, a = np.unravel_index(over.argmax(), over.shape)
        if over[kind, a] <= 1:
            return None
        verb = ("change", "raise")[kind]
        name = self.problem.system.network.species[a]
        return f"correlations {verb} the turnover of '{name}' by {shares[kind, a]:.0%}"
