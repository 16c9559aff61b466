"""This module controls the step size of SBR.

The adaptive scheme uses the elementary controller for a third-order method, within a stability limit from the fastest
rate. Every choice is made from global sums, so the partition cannot change it.
"""

import math

import msgspec

from ...base.errors import TooCostly
from ..cost import USE_AUTO
from ..problem import Problem
from ..settings import Settings
from .error_estimates import QUADRATURE_SHARE, StepErrors
from .node_pool import NodePool
from .time_step import HistoryUpdate, TimeStep, adams_step, euler_step

STABILITY_LIMIT = 1.0  # The step size times the fastest rate stays below this.
_MAX_GROWTH = 1.7
_MAX_ERROR_RATIO = 2.0  # A step is rejected if its error exceeds its share of the tolerance by this factor.
_STEPS_PER_CHECK = 100  # This many steps pass between estimates of how many are still needed.


class SbrState(msgspec.Struct):
    """The state of a run between `try_step` and `advance`, which is all that a checkpoint needs beside the regions.

    Attributes:
        time: The last time that the regions advanced to. `step` leads on from it, and `update` goes with that step.
        average_totals, peak: Each species' total averaged over the run, and its largest mean.
        leak_time: When the leak from the windows was last measured.
        dt_next: The step size that the errors ask for. `dt_at_last_check` is its value at the last `check_progress`.
        previous_sizes: The sizes of the last two steps since the multistep method last restarted, latest first.
        source_lanes: The node of each source time that has passed.
        errors: The running estimates of the error from steps, thinning and the window.
    """

    pool: NodePool
    radius: int
    step: TimeStep
    average_totals: list[float] = msgspec.field(name="average")
    peak: list[float] = []
    update: HistoryUpdate = msgspec.field(default=HistoryUpdate(), name="turnover")
    time: float = 0.0
    leak_time: float = 0.0
    dt_next: float = msgspec.field(default=0.0, name="wish")
    dt_at_last_check: float = msgspec.field(default=0.0, name="reviewed_wish")
    previous_sizes: list[float] = msgspec.field(default_factory=list, name="earlier")
    source_lanes: list[int] = []
    steps: int = 0
    rejected: int = 0
    errors: dict[str, float] = {}

    @property
    def is_restarting(self) -> bool:
        """Whether `step` only evaluates the derivatives again, as after a switch, at a time already reached."""
        is_initial = len(self.pool.order) == 1 and self.update.new_lane == 0
        return not self.step.size and not is_initial


class AdamsController:
    """The step-size controller of the adaptive Adams scheme."""

    initial_nodes = 1  # This many nodes are created before the first step of nonzero length.
    thins = True
    estimated_errors: tuple[str, ...] = ("steps", "thinning", "window")
    memory_remedies = f"{USE_AUTO} SBR itself needs a smaller --radius, or more machines with --scheduler."

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.schedule = problem, settings, problem.schedule
        self.node_offset = settings.dt or 0.0  # A node is created this long before its own time.

    def initial_step(self) -> TimeStep:
        """Return the step of zero length that evaluates the derivatives at time 0."""
        return adams_step(0.0, 0.0, self.schedule.clamp_to_interval(0.0, 0.0), [], (0, 0))

    def restart_step(self, state: SbrState) -> TimeStep:
        """Return a step of zero length, which evaluates the derivatives again and restarts the multistep method."""
        time = state.time
        return adams_step(time, 0.0, self.schedule.clamp_to_interval(time, time), [], state.pool.newest())

    def resumable(self, state: SbrState) -> bool:
        """Return whether a checkpoint of this state could be resumed, also to a later end."""
        return True

    def accepts(self, state: SbrState, errors: StepErrors, fastest_rate: float) -> bool:
        """Return whether `state.step` is accepted, and set `state.dt_next` for the next attempt."""
        size, tol, duration = state.step.size, self.settings.tol, self.problem.t_end
        longest = STABILITY_LIMIT / (fastest_rate + 1e-300)
        if state.source_lanes or state.step.time in self.problem.source_times:
            longest *= min(1.0, 1.5 * tol ** (1 / 3))  # The errors of the means do not see those of a response.
        if not size:
            state.dt_next = 0.5 * tol ** (1 / 3) / (fastest_rate + 2 / duration)
            return True
        error_ratio = max(errors.error_ratio, errors.quadrature / (QUADRATURE_SHARE * tol))
        if not math.isfinite(errors.error_ratio + errors.quadrature + fastest_rate):
            state.dt_next = size / 5
            return False
        wanted = size * 0.9 / (max(error_ratio, errors.response_lag / (QUADRATURE_SHARE * tol)) + 1e-30) ** (1 / 3)
        dt_next = min(max(min(wanted, _MAX_GROWTH * size), size / 5), longest)
        # Sizes are rounded down to 16 per octave, so that round-off in the sums does not change them.
        state.dt_next = duration * 2 ** (math.floor(16 * math.log2(dt_next / duration)) / 16)
        return error_ratio <= _MAX_ERROR_RATIO and size <= 1.6 * longest

    def next_step(self, state: SbrState, rate_time: float) -> TimeStep:
        """Return the step from `state.time`, where the derivatives were evaluated with the rates of `rate_time`."""
        time, schedule = state.time, self.schedule
        just_before = rate_time - schedule.resolution
        switched = len(schedule.switches) and schedule.interval_index(time) != schedule.interval_index(just_before)
        if time == self.problem.t_end or switched:
            return self.restart_step(state)
        stop = schedule.next_stop(time)
        n_steps = math.ceil((stop - time) / state.dt_next - 0.05) or 1  # The steps to the next stop are even.
        end = stop if n_steps == 1 else time + (stop - time) / n_steps
        end_rate_time = schedule.clamp_to_interval(end, time)
        return adams_step(end, end - time, end_rate_time, state.previous_sizes, state.pool.newest())

    def check_progress(self, state: SbrState, fastest_rate: float) -> None:
        """Give up early when the network's own rates hold the step size steady and too many steps are left."""
        if state.steps % _STEPS_PER_CHECK:
            return
        steady = 0.6 * state.dt_at_last_check < state.dt_next < 1.3 * state.dt_at_last_check
        is_rate_limited = steady and state.dt_next * fastest_rate > 0.1 * self.settings.tol ** (1 / 3)
        state.dt_at_last_check = state.dt_next
        left = (self.problem.t_end - state.time) / state.dt_next
        # The steps may yet grow when a transient ends, so the first checks ask for a clear excess.
        margin = max(1.0, 10 - state.steps / _STEPS_PER_CHECK)
        taken = state.steps - len(self.schedule.stops)
        if taken > self.settings.max_steps or (is_rate_limited and taken + left > margin * self.settings.max_steps):
            cause = f"steps of {state.dt_next:.2g} at t = {state.time:.4g}"
            raise too_stiff(self.settings, state.steps + left, cause)


class EulerController(AdamsController):
    """The controller of the paper's fixed Euler steps.

    Each node is created one step early, since it takes the pair sources of that step.
    """

    initial_nodes = 2
    thins = False
    estimated_errors = ("window",)
    memory_remedies = "Use a larger --dt, or the adaptive scheme."

    def resumable(self, state: SbrState) -> bool:
        """Return false for the last steps, which reach the end, where the rates are not those of a longer run."""
        return state.step.time < self.problem.t_end

    def accepts(self, state: SbrState, errors: StepErrors, fastest_rate: float) -> bool:
        return True

    def next_step(self, state: SbrState, rate_time: float) -> TimeStep:
        if len(state.pool.order) == 1:
            return self.initial_step()
        end = self.schedule.euler_step_end(state.time, self.node_offset)
        return euler_step(end, self.node_offset, self.schedule.clamp_to_interval(end, end), state.pool.order[-1])

    def check_progress(self, state: SbrState, fastest_rate: float) -> None:
        """Do nothing, since the user chose the number of steps."""


def too_stiff(settings: Settings, steps: float, cause: str) -> TooCostly:
    """Return the error for a run that would need too many steps."""
    need = f"{settings.method} would need about {steps:.2g} steps ({cause}), and the limit is {settings.max_steps}"
    return TooCostly(need, f"The model is stiff or the run is long. {USE_AUTO}")
