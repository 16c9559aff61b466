"""Estimates what each method would cost on this machine, and tells the user of long solves and cheaper ones."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from ..base.durations import format_duration
from ..base.errors import announce
from ..base.jit import working_time
from ..base.memory import format_size
from ..solvers.catalogue import METHODS, estimate, obstacle
from ..solvers.cost import Cost
from ..solvers.settings import Settings
from .planning import plan, time_allowance
from .request import Request

LONG = 600.0  # A solve of more seconds than these is announced.
USEFUL_RUNS = 100  # Sampling that makes these runs is a match for a long solve.
_SILENT_SECONDS = 1.0
_SCALING_EXPONENT = 0.8  # Threads speed a solve up as their number to this power.
_OVERRUN = 10.0


def thread_count(settings: Settings) -> int:
    """Return the number of threads that the solve has, in all its processes."""
    resources = settings.resources
    if resources.workers and METHODS[settings.method].uses_cluster:
        return (resources.threads or 1) * resources.workers
    return resources.local_threads


def speed_up(settings: Settings) -> float:
    return thread_count(settings) ** _SCALING_EXPONENT


def fits(settings: Settings, cost: Cost) -> bool:
    return math.isfinite(cost.seconds) and cost.bytes <= settings.resources.memory_limit


def describe_cost(settings: Settings, cost: Cost) -> str:
    return f"about {format_duration(cost.seconds / speed_up(settings))} and {format_size(cost.bytes)}"


def overrun_limit(request: Request, cost: Cost) -> float:
    """Return the work after which a solve has overrun its estimate so far that it is given up."""
    return time_allowance(request) + _OVERRUN * cost.seconds


def cost_table(request: Request) -> Iterator[list[str]]:
    """Yield a row for each method, with its name, its time, its memory and any remarks."""
    for method in METHODS:
        settings = plan(request, method)
        if found := obstacle(request.problem, settings):
            yield [method, "-", "-", f"it {found.cause}"]
            continue
        cost = estimate(request.problem, settings)
        if math.isinf(cost.seconds):
            yield [method, "-", "-", cost.detail]
            continue
        remarks = [cost.detail] if cost.detail else []
        if settings.tol != request.options.tol:
            remarks.append(f"tolerance {settings.tol:g}")
        if not fits(settings, cost):
            remarks.append("does not fit")
        yield [method, format_duration(cost.seconds / speed_up(settings)), format_size(cost.bytes), "; ".join(remarks)]


def alternatives(request: Request, ruled_out: Collection[str], seconds: float = math.inf) -> str:
    """Return a sentence on what else can be done in under half of these seconds."""
    ways = [
        (plan(request, "kirkwood"), "--method kirkwood ({})"),
        (plan(request, "mak"), "--method mak ({}; it leaves out the noise)"),
        (replace(plan(request, "ssa"), runs=USEFUL_RUNS), f"--method ssa --runs {USEFUL_RUNS} ({{}})"),
    ]
    offers = []
    for settings, text in ways:
        if settings.method in ruled_out or obstacle(request.problem, settings):
            continue
        cost = estimate(request.problem, settings)
        if fits(settings, cost) and cost.seconds / speed_up(settings) < seconds / 2:
            offers.append(text.format(describe_cost(settings, cost)))
    if request.options.trajectories:
        offers = [f"--runs {request.options.trajectories}, for the trajectories alone"]
    offers.append("a shorter --t-end")
    if request.problem.system.size > 1:
        offers += ["a coarser grid", "--well-mixed"]
    return f"Alternatives: {'; '.join(offers)}."


def long_solve_notice(request: Request, settings: Settings) -> Callable[[], None]:
    """Announce a long solve now, or return a function that does so when it is called a second or more later.

    The notice of a closure in one compartment waits, since its estimate can take longer than the whole solve.
    """
    if request.problem.system.size > 1 or METHODS[settings.method].exact:
        _announce_if_long(request, settings)
        return lambda: None
    due = working_time() + _SILENT_SECONDS

    def announce_when_due() -> None:
        nonlocal due
        if working_time() > due:
            due = math.inf
            _announce_if_long(request, settings)

    return announce_when_due


def _announce_if_long(request: Request, settings: Settings) -> None:
    if settings.budget:
        return
    cost = estimate(request.problem, settings)
    seconds = cost.seconds / speed_up(settings)
    if seconds > LONG and fits(settings, cost):
        advice = alternatives(request, (), seconds)
        announce(f"This run of {settings.method} will take {describe_cost(settings, cost)}. {advice}")
