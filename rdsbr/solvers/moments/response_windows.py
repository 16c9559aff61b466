"""Chooses how wide the windows of the responses and two-time covariances are, as a run goes on."""

from ...base.arrays import Array
from ...base.errors import InputError, TooCostly
from ..job import Job
from .equations import Equations
from .sizing import Sizing

_RESPONSE_SLACK = 3  # the part of an added molecule that may lie at the edge of its window, in tolerances


class ResponseWindows:
    """Starts the two-time functions at each source time, and widens their windows as they spread."""

    def __init__(self, job: Job, sizing: Sizing, equations: Equations) -> None:
        self.job, self.sizing, self.equations = job, sizing, equations

    def add_source(self, time: float, state: Array, cascade_radius: int) -> Array:
        """Return the state with a source at this time. The windows must hold the present covariance."""
        equations, tol = self.equations, self.job.options.tol
        while self._may_widen():
            covariance = equations.equal_time(state)
            if equations.windowed.radius and equations.windowed.at_edge(covariance) <= tol * abs(covariance).sum():
                break
            state = self._widen(time, state, cascade_radius)
        return equations.with_source(time, state)

    def keep_wide(self, time: float, state: Array, cascade_radius: int) -> Array:
        """Return the state after a step, in wider windows if it needs them."""
        equations, system = self.equations, self.job.system
        if equations.sources and self._may_widen():
            cut_off = max(map(equations.windowed.at_edge, equations.parts(state).functions[::2]))
            if cut_off > _RESPONSE_SLACK * self.job.options.tol * system.size * system.species:
                return self._widen(time, state, cascade_radius)
        return state

    def _may_widen(self) -> bool:
        windowed, fixed = self.equations.windowed, self.job.options.radius
        return self.sizing.spreads and windowed.edge.any() and (fixed is None or windowed.radius < fixed)

    def _widen(self, time: float, state: Array, cascade_radius: int) -> Array:
        radius = self.job.options.radius or max(2, self.equations.windowed.radius * 5 // 4 + 1)
        self.sizing.require(cascade_radius, radius, TooCostly if time else InputError)
        return self.equations.with_function_radius(state, radius)
