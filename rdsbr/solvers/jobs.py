"""Sets up a job with its outlook."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import TooCostly
from ..model.options import Options
from ..system.scatter_rounding import with_rounded_events, with_rounded_start
from ..system.system import System
from .catalogue import METHODS
from .coarse_solve import SNAPSHOTS, CoarseSolve
from .job import Job
from .moments import integrate
from .moments.cost_model import MomentCostModel

_LOOK = 1.5  # estimated seconds that the outlook may take
_GLANCE = 0.1  # and before a few sampled runs, which may take no longer than that
_MANY_RUNS = 200
_LOOK_TOL = 0.03
_FEWEST_STEPS = 20


def for_method(system: System, method: str) -> System:
    """Return the nearest system that a named method can take, with warnings of what was changed."""
    if method != "auto" and METHODS[method].has_memory:
        return with_rounded_events(with_rounded_start(system, method), method)
    return system


def new_job(system: System, options: Options, client: Any, given: frozenset[str]) -> Job:
    times = (np.arange(SNAPSHOTS) + 0.5) / SNAPSHOTS * options.t_end
    return Job(system, options, CoarseSolve(system, times, partial(_course, options)), client, given)


def _course(options: Options, system: System) -> Iterator[Array]:
    loose = Options(t_end=options.t_end, method="mak", samples=SNAPSHOTS, tol=_LOOK_TOL, threads=1)
    job = new_job(system, loose, None, frozenset())
    job.limit = _GLANCE if options.method in ("ssa", "guided") and options.runs < _MANY_RUNS else _LOOK
    fewest_evaluations = np.sqrt(_FEWEST_STEPS * (_FEWEST_STEPS + 3 * system.hops.loss.max() * options.t_end))
    sizing = MomentCostModel(job)
    if fewest_evaluations * sizing.evaluation_seconds(0, 0) > job.limit:
        raise TooCostly("the rate equations take too long on this grid")
    sizing.require_memory(0, 0, TooCostly)
    for sample in integrate.solve(job):
        yield sample.mean
