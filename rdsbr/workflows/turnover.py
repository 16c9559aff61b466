"""How much of each species' turnover is due to correlations. It tells best when `kirkwood` is off."""

import numpy as np

from ..solvers.job import Job, Sample, fluxes_of

# Beyond these shares it is often over 2% off: for all corrections, and for those that raise a flux.
_CHANGED = 0.37
_RAISED = 0.03
_RENEWALS = 2  # in a run; a species counts as turning over at least so often


class TurnoverShares:
    def __init__(self, job: Job, laws_only: bool) -> None:
        """With `laws_only`, only the corrections of general laws count."""
        self.job = job
        self.counted = np.isin(np.arange(len(job.system.network.labels)), job.system.network.law_reactions) | (
            not laws_only
        )
        self.turnover, self.changed, self.raised = np.zeros((3, job.system.n_species))

    def observe(self, sample: Sample) -> None:
        change = self.job.system.network.change
        plain, added = fluxes_of(self.job, sample)
        self.turnover += _RENEWALS * sample.mean.sum(axis=0) / self.job.options.t_end
        self.turnover += abs(plain + added).sum(axis=0) @ np.maximum(-change, 0)
        added *= self.counted
        self.changed += abs(added).sum(axis=0) @ abs(change)
        self.raised += np.maximum(added, 0).sum(axis=0) @ abs(change)

    def excess(self) -> str | None:
        """A clause for the species that is furthest beyond a limit, if any."""
        shares = np.array([self.changed, self.raised]) / np.where(self.turnover > 0, self.turnover, np.inf)
        over = shares / [[_CHANGED], [_RAISED]]
        kind, a = np.unravel_index(over.argmax(), over.shape)
        if over[kind, a] <= 1:
            return None
        verb = ("change", "raise")[kind]
        return f"correlations {verb} the turnover of '{self.job.system.network.species[a]}' by {shares[kind, a]:.0%}"
