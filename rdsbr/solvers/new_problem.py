"""Builds a `Problem`, and gives its coarse solve the integrator of the rate equations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..base.arrays import Array
from ..base.errors import TooCostly
from ..parallel.resources import Resources
from ..system.system import System
from .coarse_solve import SNAPSHOTS, CoarseSolve
from .moments import integrate
from .moments.cost_model import MomentCostModel, choose_settings
from .monitor import Monitor
from .problem import Problem
from .settings import Settings

COARSE_SECONDS = 1.5
_COARSE_SETTINGS = Settings("mak", tol=0.03, resources=Resources(threads=1))
_FEWEST_STEPS = 20


def new_problem(
    system: System, times: Array, source_times: tuple[float, ...] = (), coarse_seconds: float = COARSE_SECONDS
) -> Problem:
    """Return the problem of these output times. Its coarse solve may take `coarse_seconds` of estimated work."""
    t_end = float(times[-1])
    midpoints = (np.arange(SNAPSHOTS) + 0.5) / SNAPSHOTS * t_end
    coarse = CoarseSolve(system, midpoints, partial(_solve_means, t_end, coarse_seconds))
    return Problem(system, times, source_times, coarse)


def _solve_means(t_end: float, work_limit: float, system: System) -> Iterator[Array]:
    """Yield the means of the rate equations at even times. Raise `TooCostly` if that takes too much work."""
    problem = new_problem(system, np.linspace(0, t_end, SNAPSHOTS))
    fewest_evaluations = np.sqrt(_FEWEST_STEPS * (_FEWEST_STEPS + 3 * system.hops.loss.max() * t_end))
    costs = MomentCostModel(problem, _COARSE_SETTINGS)
    if fewest_evaluations * costs.evaluation_seconds(0, 0) > work_limit:
        raise TooCostly("the rate equations take too long on this grid")
    costs.require_memory(0, 0, TooCostly)
    settings = choose_settings(problem, _COARSE_SETTINGS, work_limit)
    for sample in integrate.solve(problem, settings, Monitor(work_limit)):
        yield sample.mean
