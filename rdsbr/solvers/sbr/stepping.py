"""Step control. Every choice is made from global sums, so the partition cannot change it."""

import math
from enum import Enum, auto

import msgspec

from ...base.errors import TooCostly
from ..job import REMEDY, Job
from .accuracy import MEMORY_SHARE, Accuracy
from .plan import Step, Turnover, adams_step, euler_step
from .pool import Pool

MEMORY_REMEDIES = f"{REMEDY} SBR itself needs a smaller --radius, or more machines with --scheduler."
STABLE = 1.0  # the largest step times the fastest rate
_GROWTH = 1.7
_REJECT = 2.0
_REVIEW = 100  # steps between looks at how many are still needed


class Phase(Enum):
    """What a step is for."""

    OPENING = auto()  # it has no length, and lays down the state at time 0
    REFRESHING = auto()  # it has no length, and evaluates the slopes afresh, as after a switch
    MOVING = auto()


class Position(msgspec.Struct):
    """Where a run stands between `judge` and `advance`: all that a checkpoint needs beside the regions.

    Attributes:
        time: The last time that the regions advanced to. `step` leads on from it.
        leak_time: When the leak from the windows was last measured.
        wish: The step size that the errors ask for.
        earlier: The sizes of the last two steps since the latest fresh start.
        average, peak: Each species' total averaged over the run, and its largest mean.
        source_lanes: The node of each source time that has passed.
        errors: The running estimates of the error from steps, thinning and the window.
    """

    pool: Pool
    radius: int
    step: Step
    average: list[float]
    peak: list[float] = []
    turnover: Turnover = Turnover()
    time: float = 0.0
    leak_time: float = 0.0
    wish: float = 0.0
    reviewed_wish: float = 0.0
    earlier: list[float] = []
    source_lanes: list[int] = []
    steps: int = 0
    rejected: int = 0
    errors: dict[str, float] = {}

    @property
    def phase(self) -> Phase:
        if self.step.size:
            return Phase.MOVING
        return Phase.OPENING if len(self.pool.order) == 1 and self.turnover.born == 0 else Phase.REFRESHING


class Stepper:
    """Chooses the steps of the adaptive scheme."""

    opening_nodes = 1  # how many nodes are born before the first step moves
    thins = True
    estimated_errors: tuple[str, ...] = ("steps", "thinning", "window")
    memory_remedies = MEMORY_REMEDIES
    lead = 0.0  # how long before its own time a node is born

    def __init__(self, job: Job) -> None:
        self.job, self.options, self.schedule = job, job.options, job.schedule

    def first(self) -> Step:
        """A step of no length evaluates the slopes afresh."""
        return adams_step(0.0, 0.0, self.schedule.inside(0.0, 0.0), [], (0, 0))

    def fresh(self, position: Position) -> Step:
        """The same later on."""
        time = position.time
        return adams_step(time, 0.0, self.schedule.inside(time, time), [], position.pool.newest())

    def resumable(self, position: Position) -> bool:
        return True

    def accepts(self, position: Position, accuracy: Accuracy, fastest: float) -> bool:
        """Whether `position.step` stands. Sets the wish for the next attempt."""
        size, tol, duration = position.step.size, self.options.tol, self.options.t_end
        longest = STABLE / (fastest + 1e-300)
        if position.source_lanes or position.step.time in self.options.response_from:
            longest *= min(1.0, 1.5 * tol ** (1 / 3))  # a response is not seen by the errors of the means
        if not size:
            position.wish = 0.5 * tol ** (1 / 3) / (fastest + 2 / duration)
            return True
        excess = max(accuracy.demand, accuracy.memory / (MEMORY_SHARE * tol))
        if not math.isfinite(accuracy.demand + accuracy.memory + fastest):
            position.wish = size / 5
            return False
        wanted = size * 0.9 / (max(excess, accuracy.lag / (MEMORY_SHARE * tol)) + 1e-30) ** (1 / 3)
        wish = min(max(min(wanted, _GROWTH * size), size / 5), longest)
        position.wish = duration * 2 ** (math.floor(16 * math.log2(wish / duration)) / 16)  # hides round-off
        return excess <= _REJECT and size <= 1.6 * longest

    def after(self, position: Position, rate_time: float) -> Step:
        """The step from `position.time`, where the slopes were evaluated with the rates of `rate_time`."""
        time = position.time
        lanes = position.pool.newest()
        schedule = self.schedule
        switched = len(schedule.switches) and schedule.stretch(time) != schedule.stretch(rate_time - schedule.gap)
        if time == self.options.t_end or switched:
            return self.fresh(position)
        stop = schedule.next_stop(time)
        pieces = math.ceil((stop - time) / position.wish - 0.05) or 1
        end = stop if pieces == 1 else time + (stop - time) / pieces
        return adams_step(end, end - time, schedule.inside(end, time), position.earlier, lanes)

    def review(self, position: Position, fastest: float) -> None:
        """Give up early when the network's own rates hold the step steady and too many are left."""
        if position.steps % _REVIEW:
            return
        steady = 0.6 * position.reviewed_wish < position.wish < 1.3 * position.reviewed_wish
        held = steady and position.wish * fastest > 0.1 * self.options.tol ** (1 / 3)
        position.reviewed_wish = position.wish
        left = (self.options.t_end - position.time) / position.wish
        # The steps may yet grow when a transient ends, so the first reviews ask for a clear excess.
        margin = max(1.0, 10 - position.steps / _REVIEW)
        taken = position.steps - len(self.schedule.stops)
        if taken > self.options.max_steps or (held and taken + left > margin * self.options.max_steps):
            cause = f"steps of {position.wish:.2g} at t = {position.time:.4g}"
            raise too_stiff(self.job, position.steps + left, cause)


class EulerStepper(Stepper):
    """The paper's fixed steps. Each node is born one step early, since it takes the sources of that step."""

    opening_nodes = 2
    thins = False
    estimated_errors = ("window",)
    memory_remedies = "Use a larger --dt, or the adaptive scheme."

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.lead = job.options.dt or 0.0

    def resumable(self, position: Position) -> bool:
        """The last steps reach the end, where the rates are not those of a longer run."""
        return position.step.time < self.options.t_end

    def accepts(self, position: Position, accuracy: Accuracy, fastest: float) -> bool:
        return True

    def after(self, position: Position, rate_time: float) -> Step:
        if len(position.pool.order) == 1:
            return self.first()
        end = self.schedule.euler_time(position.time, self.lead)
        return euler_step(end, self.lead, self.schedule.inside(end, end), position.pool.order[-1])

    def review(self, position: Position, fastest: float) -> None:
        """The user chose the number of steps."""


def too_stiff(job: Job, steps: float, cause: str) -> TooCostly:
    return TooCostly(
        f"{job.options.method} would need about {steps:.2g} steps ({cause}), and the limit is {job.options.max_steps}",
        f"The model is stiff or the run is long. {REMEDY}",
    )
