"""What each method would cost, and what to tell the user about that."""

import math
from collections.abc import Callable, Collection, Iterator

from ..base.durations import format_duration
from ..base.errors import announce
from ..base.jit import working_time
from ..base.machine import cores
from ..base.memory import format_size
from ..solvers.catalogue import METHODS, estimate, obstacle
from ..solvers.checkpoints import saved_closure
from ..solvers.job import Cost, Job
from ..solvers.moments.cost_model import STIFF_TOL, on_stiff_grid
from ..solvers.sampling.cost_model import SamplingCostModel

LONG = 600.0  # seconds
_UNANNOUNCED = 1.0
_BASE_ALLOWANCE, _TIMES_MASS_ACTION = 15.0, 25.0
_SHARED = 0.8  # threads speed a run up as their number to this power
USEFUL_RUNS = 100  # sampling that makes these is a match for a long solve


def with_method(job: Job, method: str) -> Job:
    """A fresh job for that method, with the defaults that depend on it."""
    result = job.sibling(method=method)
    if METHODS[method].exact:
        return result
    result.allowance = _BASE_ALLOWANCE
    if job.system.size > 1:
        result.allowance += _TIMES_MASS_ACTION * estimate(job.sibling(method="mak", response_from=())).seconds
    if METHODS[method].loose_when_stiff and "tol" not in job.given:
        return _with_default_tolerance(result)
    return result


def _with_default_tolerance(job: Job) -> Job:
    """Whether a grid is stiff depends on the end time, so a checkpoint keeps the tolerance that it began with."""
    if saved := saved_closure(job.options, job.options.method):
        _, run = saved
        is_loose = float(run["tol"]) == STIFF_TOL
        note = f"The tolerance is {STIFF_TOL:g}, which is that of the checkpoint."
    else:
        is_loose = on_stiff_grid(job)
        usual = job.options.tol
        note = f"The grid is stiff, so the tolerance is {STIFF_TOL:g}. For the usual one, pass --tol {usual:g}."
    if not is_loose:
        return job
    loose = job.sibling(tol=STIFF_TOL)
    loose.notes.append(note)
    return loose


def _threads(job: Job) -> int:
    options = job.options
    entry = METHODS.get(options.method)
    if options.workers and entry and entry.uses_cluster:
        return (options.threads or 1) * options.workers
    return options.threads or cores()


def waiting_time(job: Job, cost: Cost) -> float:
    return cost.seconds / _threads(job) ** _SHARED


def runs_in_budget(job: Job) -> float:
    return job.options.budget * _threads(job) / SamplingCostModel(job).plain_seconds


def fits(job: Job, cost: Cost) -> bool:
    return math.isfinite(cost.seconds) and cost.bytes <= job.options.memory_limit


def described(job: Job, cost: Cost) -> str:
    return f"about {format_duration(waiting_time(job, cost))} and {format_size(cost.bytes)}"


def cost_table(job: Job) -> Iterator[list[str]]:
    """Method, time, memory and remarks."""
    for method in METHODS:
        candidate = with_method(job, method)
        if found := obstacle(candidate):
            yield [method, "-", "-", f"it {found[0]}"]
        elif math.isinf((cost := estimate(candidate)).seconds):
            yield [method, "-", "-", cost.detail]
        else:
            remarks = [
                cost.detail,
                f"tolerance {STIFF_TOL:g}" * bool(candidate.notes),
                "does not fit" * (not fits(job, cost)),
            ]
            time = format_duration(waiting_time(job, cost))
            yield [method, time, format_size(cost.bytes), "; ".join(filter(None, remarks))]


def alternatives(job: Job, seconds: float = math.inf, ruled_out: Collection[str] = ()) -> str:
    """A sentence on what else can be done in under half of `seconds`."""
    offers = []
    for method, remark in (("kirkwood", ""), ("mak", "; it leaves out the noise")):
        other = with_method(job, method)
        if obstacle(other):
            continue
        cost = estimate(other)
        if (
            method not in (job.options.method, *ruled_out)
            and fits(other, cost)
            and waiting_time(other, cost) < seconds / 2
        ):
            offers.append(f"--method {method} ({described(other, cost)}{remark})")
    sampling = job.sibling(method="ssa", runs=USEFUL_RUNS)
    cost = estimate(sampling)
    if (
        not any(METHODS[method].samples for method in ruled_out)
        and not obstacle(sampling)
        and fits(sampling, cost)
        and waiting_time(sampling, cost) < seconds / 2
    ):
        offers.append(f"--method ssa --runs {USEFUL_RUNS} ({described(sampling, cost)})")
    if job.options.trajectories:
        offers = [f"--runs {job.options.trajectories}, for the trajectories alone"]
    offers += ["a shorter --t-end"] + ["a coarser grid", "--well-mixed"] * (job.system.size > 1)
    return f"Alternatives: {'; '.join(offers)}."


def forewarning(job: Job) -> Callable[[], None]:
    """Announce a long run, or return a function that does so when called a second or more into it.

    In one compartment, the estimate can take longer than a closure's whole run.
    """
    if job.system.size > 1 or METHODS[job.options.method].exact:
        _announce_if_long(job)
        return lambda: None
    due = working_time() + _UNANNOUNCED

    def announce_when_due() -> None:
        nonlocal due
        if working_time() > due:
            due = math.inf
            _announce_if_long(job)

    return announce_when_due


def _announce_if_long(job: Job) -> None:
    if job.automatic and METHODS[job.options.method].samples:
        return
    cost = estimate(job)
    if (seconds := waiting_time(job, cost)) > LONG and fits(job, cost):
        announce(f"This run of {job.options.method} will take {described(job, cost)}. {alternatives(job, seconds)}")
