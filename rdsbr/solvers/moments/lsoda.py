"""LSODA, for states so small that a dense Jacobian pays."""

import numpy as np

from ...base.arrays import Array
from .cascade_kernels import PADDING
from .chebyshev import Problem
from .equations import Equations

_WELL_MIXED, _SPATIAL = 2600, 500  # the longest such states
_RESCALE = 30  # a change in a species' size that calls for new absolute tolerances


def suits(compartments: int, length: float) -> bool:
    return length <= (_WELL_MIXED if compartments == 1 else _SPATIAL)


class Sizes:
    """The size of each species, in the integrator's own norm."""

    def __init__(self, species: int) -> None:
        self.peak = np.zeros(species)

    def __call__(self, means: Array) -> Array:
        size = np.sqrt((means**2).mean(axis=0))
        self.peak = np.maximum(self.peak, size)
        return np.maximum(size, 1e-3 * self.peak) + 1e-4 * (min(self.peak.max(), 1.0) or 1e-4)


class Lsoda:
    """Steps from time 0 to `span`, like `Chebyshev`."""

    rejected = 0
    wish = 0.0

    def __init__(
        self, problem: Problem, equations: Equations, sizes: Sizes, state: Array, span: float, longest: float
    ) -> None:
        from scipy.integrate import LSODA

        self.equations, self.sizes, self.state = equations, sizes, state
        self.scale = sizes(equations.means(state))
        self.time = 0.0
        padded = np.zeros(len(state))

        def slope(time: float, values: Array) -> Array:
            result = np.empty(len(padded))
            padded[:-PADDING] = values
            problem.slope(time, padded, result)
            return result[:-PADDING]

        rtol = max(equations.job.options.tol / 300, 1e-13)
        atol = rtol * self._floors()[:-PADDING]
        self.solver = LSODA(slope, 0, state[:-PADDING], span, rtol=rtol, atol=atol, max_step=longest)

    def _floors(self) -> Array:
        """For each entry of the state, a size below which it does not matter."""
        equations = self.equations
        scale = self.scale
        floors = np.empty(len(self.state))
        parts, product = equations.parts(floors), np.outer(scale, scale)
        parts.mean[:] = parts.shift[:] = scale
        parts.scattered[:] = np.minimum(scale, np.sqrt(scale))
        parts.window_flaw[:] = parts.step_flaw[:] = 1e4 * scale
        parts.functions[::2] = 0.1
        parts.functions[1::2] = np.sqrt(product)
        if equations.correlations:
            matrix = np.sqrt(product)
            (a, b) = equations.feeding.T
            matrix[a, b] = np.minimum(product, matrix)[a, b]  # these must also be accurate against mu_a mu_b
            equations.correlations.matrices(floors)[:] = matrix
        return floors

    @property
    def stale(self) -> bool:
        """Whether the absolute tolerances are out of date."""
        return bool(abs(np.log(self.sizes(self.equations.means(self.state)) / self.scale)).max() > np.log(_RESCALE))

    def step(self) -> bool:
        solver = self.solver
        solver.step()
        self.time = solver.t_bound if solver.status == "finished" else solver.t
        self.state = _padded(solver.y)
        return solver.status != "failed" and solver.t - solver.t_old > 1e-15 * solver.t

    def at(self, time: float) -> Array:
        return _padded(self.solver.dense_output()(time))


def _padded(values: Array) -> Array:
    return np.concatenate([values, np.zeros(PADDING)])
