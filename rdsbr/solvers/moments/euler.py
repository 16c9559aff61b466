"""This module defines the explicit Euler method with a fixed step, which reproduces the scheme of the paper on SBR."""

import numpy as np

from ...base.arrays import Array
from ...system.rates import Schedule
from .equations import MomentEquations
from .stepper import Stepper


class Euler(Stepper):
    """This stepper takes steps of size `dt`. They lie on one grid for the whole run, so its clock is the run's."""

    def __init__(self, equations: MomentEquations, schedule: Schedule, state: Array, time: float, dt: float) -> None:
        self.equations, self.schedule, self.dt = equations, schedule, dt
        self.time, self.state = time, state
        self.derivative = np.zeros(len(state))

    def step(self, until: float) -> bool:
        rate_time = self.schedule.clamp_to_interval(self.time, self.time)
        self.equations.euler_derivative(rate_time, self.state, self.derivative, self.dt)
        self.state = self.state + self.dt * self.derivative
        self.time = self.schedule.euler_step_end(self.time, self.dt)
        return True

    def interpolate(self, time: float) -> Array:
        return self.state - (self.time - time) * self.derivative
