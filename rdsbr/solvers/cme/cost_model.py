"""This module estimates the time and the memory that the master equation takes, from the coarse solve."""

import numpy as np

from ..cost import Cost
from ..problem import Problem
from ..settings import Settings

MAX_STATES = 3_000_000
MAX_COUNTS = 64  # This limits the species times the compartments.
_ENTRY_SECONDS = 4e-9  # A product with the generator takes this long for each entry.
STEP_ENTRY_SECONDS = 12 * _ENTRY_SECONDS  # A step of DOP853 takes 12 products.


def bytes_per_state(problem: Problem, reactions: int) -> int:
    counts = problem.system.size * problem.system.n_species
    return 8 * (3 * counts + 8 * reactions + 24 * (1 + 2 * counts * len(problem.source_times)))


def estimate(problem: Problem, settings: Settings) -> Cost:
    """Estimate the time and the memory from the likely number of states.

    Each count ranges some standard deviations above its mean, and each exactly conserved total removes one count.
    """
    system = problem.system
    counts = system.size * system.n_species
    if counts > MAX_COUNTS:
        return Cost(np.inf, np.inf, f"over {MAX_COUNTS} species times compartments")
    peak = np.max([snapshot.mean for snapshot in problem.coarse.snapshots], axis=0)
    poisson_species = np.eye(system.n_species)[system.initial.poisson.any(axis=0)]
    fixed = system.n_species - np.linalg.matrix_rank(np.vstack([system.network.change, poisson_species]))
    states = float(np.sort(peak + 6 * np.sqrt(peak) + 2, axis=None)[: counts - fixed].prod())
    if states > 10 * MAX_STATES:
        return Cost(np.inf, np.inf, f"about {states:.0e} states")
    reactions = system.size * len(system.network.labels) + len(system.hops.entries()[0])
    evaluations = 2000 + 10 * min(problem.coarse.event_rate * problem.t_end, 5000)
    seconds = _ENTRY_SECONDS * states * (reactions + 10) * evaluations
    return Cost(seconds, states * bytes_per_state(problem, reactions), f"about {states:.0e} states")
