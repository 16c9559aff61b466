"""This module estimates the time and the memory of SBR, and makes the choices that follow from them."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...base.arrays import Array
from ...base.simd import NARROW, WIDE
from ...space.windows import largest_window_size, window_sizes
from .. import responses
from ..cost import Cost, ModelSize
from ..problem import Problem
from ..settings import Settings
from .block import SOURCES_PER_BLOCK
from .layout import build_layout
from .single_species import with_inert_species
from .specialised_pass import coefficient_pattern, compile_seconds
from .stepping import STABILITY_LIMIT, too_stiff
from .window_radius import guess_radius

# These were measured with examples/benchmarks/cells.py.
_STEP_SECONDS = 4e-4
_BYTES_PER_SECOND = 3e9
_MIN_PAYBACK = 1.5  # Specialise if the general kernels would take this many times as long as the compilation.
_PRODUCT_BYTES = 100  # An entry of a block's responses takes this while they are multiplied into a covariance.
_STEP_COUNT_FACTOR = 10.0  # A run takes about this many steps, divided by the cube root of the tolerance.


class SbrSetup:
    """The choices and the cost model of an SBR run, for any window radius and number of nodes.

    Attributes:
        node_increment: The number of nodes is a multiple of this.
        responses_spread: Whether there are response columns, and any species hops.
        width: A function that gives the number of slots in the widest window of a radius.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.system = system = problem.system
        self.is_sbr_s = settings.method == "sbr-s"
        self.tables = with_inert_species(system.reaction_tables) if self.is_sbr_s else system.reaction_tables
        self.node_increment = WIDE if self.is_sbr_s else NARROW  # SBR-S needs whole vectors for each column species.
        self.dtype = np.float32 if settings.single_precision else np.float64
        every_column = self.is_sbr_s or bool(problem.source_times)
        mobile = self.padded(system.mobile) > 0
        self.layout = build_layout(self.tables, mobile, every_column, settings.self_energy == "full")
        self.responses_spread = bool(self.layout.stride and mobile.any())
        self.width = cache(partial(largest_window_size, system.hops.neighbours))

    def padded(self, array: Array) -> Array:
        """Return array[..., species] with a last column of zeros for the inert species, if the method is SBR-S."""
        return np.concatenate([array, np.zeros((*array.shape[:-1], 1))], axis=-1) if self.is_sbr_s else array

    def require_few_steps(self) -> None:
        """Refuse the run if hops and constant first-order reactions alone would force too many steps."""
        network = self.system.network
        decay = self.system.rates.constant @ ((network.order == 1)[:, None] * network.consumed * -network.change)
        fastest_rate = (2 * self.system.hops.loss + abs(decay)).max()
        steps = fastest_rate * self.problem.t_end / STABILITY_LIMIT
        if not self.settings.dt and steps > self.settings.max_steps:
            raise too_stiff(self.settings, steps, f"the fastest rate is {fastest_rate:.3g}")

    def first_radius(self) -> int:
        """Return the window radius of the first attempt."""
        return min(self.settings.radius, self.system.size) if self.responses_spread else 0

    def fewest_nodes(self) -> int:
        """Return the least number of nodes that the run will need. Euler's scheme keeps one for every step."""
        return round(self.problem.t_end / self.settings.dt) + 3 if self.settings.dt else WIDE

    def windows_cover_grid(self, radius: int) -> bool:
        """Return whether no response can leave its window."""
        system = self.system
        if not self.responses_spread:
            return True
        if self.width(radius) < system.size:
            return False
        return bool(window_sizes(system.hops.neighbours, np.arange(system.size), radius).min() == system.size)

    def bytes_per_compartment(self, radius: int, nodes: int) -> float:
        """Return the memory of one compartment's history, with its factors of the two-time covariances."""
        layout, width = self.layout.with_nodes(nodes), self.width(radius)
        two_time = 8 * len(self.problem.source_times) * width * layout.species * layout.stride
        return layout.bytes_per_source(width, self.system.hops.neighbours.shape[1], self.dtype) + two_time

    def memory(self, regions: list[Array], radius: int, nodes: int) -> list[float]:
        """Return the bytes of each region, including the one block that is copied when the history grows."""
        each = self.bytes_per_compartment(radius, nodes)
        return [each * (len(sites) + min(len(sites), SOURCES_PER_BLOCK)) for sites in regions]

    def response_bytes(self, radius: int, nodes: int) -> float:
        """Return the memory of the two-time functions. A covariance joins two windows, so it reaches twice as far."""
        problem, sources = self.problem, self.problem.source_times
        if not sources:
            return 0.0
        correlated = len(self.tables.sources) > 0
        lanes = nodes if correlated and max(sources) > 0 else 1
        block = min(problem.system.size, SOURCES_PER_BLOCK) * self.width(radius) * self.layout.species**2 * lanes
        return _PRODUCT_BYTES * block + responses.result_bytes(problem, radius, 2 * radius if lanes > 1 else radius)

    def require_room_for_responses(self, history_bytes: float, radius: int, nodes: int, error: type[Exception]) -> None:
        """Raise `error` if the two-time functions do not fit in memory.

        They are gathered on one machine, which is taken to hold the `history_bytes` too.
        """
        if self.problem.source_times:
            needed = history_bytes + self.response_bytes(radius, nodes)
            responses.require_memory(self.problem, self.settings, needed, radius, error)

    def step_seconds(self, radius: int, nodes: int) -> float:
        """Estimate a step's time. It reads and writes the whole history once, and averages the laws four times."""
        history = self.system.size * self.bytes_per_compartment(radius, nodes) / _BYTES_PER_SECOND
        return _STEP_SECONDS + history + 4 * self.problem.coarse.law_seconds

    def should_specialise(self, radius: int) -> bool:
        """Return whether specialised kernels would repay their compilation.

        The choice ignores the cache and the partition, so that those cannot change the round-off of a result.
        """
        pattern = coefficient_pattern(self.system.network, self.tables)
        history = self.system.size * self.bytes_per_compartment(radius, WIDE)
        diffusion_steps = 2 * self.system.hops.loss.max() * self.problem.t_end
        steps = max(_STEP_COUNT_FACTOR / self.settings.tol ** (1 / 3), diffusion_steps)
        return bool(steps * history / _BYTES_PER_SECOND > _MIN_PAYBACK * compile_seconds(self.layout, pattern))


def choose_settings(problem: Problem, settings: Settings, affordable_seconds: float) -> Settings:
    """Return the settings with the first radius, the precision and the kernels. Time never limits SBR's windows."""
    is_adaptive_on_grid = problem.system.size > 1 and not settings.dt
    # Single precision halves the memory traffic, and its error stays near 1e-6.
    settings = replace(settings, single_precision=is_adaptive_on_grid and settings.tol >= 1e-5)
    setup = SbrSetup(problem, settings)
    if setup.responses_spread and not settings.fixed_windows:
        settings = replace(settings, radius=guess_radius(problem, settings))
    radius = SbrSetup(problem, settings).first_radius()
    may_specialise = is_adaptive_on_grid and not setup.is_sbr_s
    return replace(settings, specialised=may_specialise and setup.should_specialise(radius))


def estimate(problem: Problem, settings: Settings) -> Cost:
    """Estimate the time and memory of a run."""
    setup = SbrSetup(problem, settings)
    radius, nodes = setup.first_radius(), setup.fewest_nodes()
    if settings.dt:
        steps = problem.t_end / settings.dt
    else:
        stable_steps = problem.coarse.fastest_rates.mean() * problem.t_end / STABILITY_LIMIT
        steps = max(_STEP_COUNT_FACTOR / settings.tol ** (1 / 3), len(problem.times), stable_steps)
        nodes += NARROW * int(math.log10(max(steps / 50, 1)) * 2)  # The history grows slowly with the steps.
    detail = f"radius {radius}, {steps:,.0f} steps" if setup.responses_spread else f"{steps:,.0f} steps"
    if steps > settings.max_steps + len(problem.times) and not settings.dt:
        detail += ", over --max-steps"
    size = problem.system.size * setup.bytes_per_compartment(radius, nodes) + setup.response_bytes(radius, nodes)
    return Cost(steps * setup.step_seconds(radius, nodes), size, detail)


def lacks_totals(problem: Problem, settings: Settings) -> bool:
    """Return whether the first samples will have no `total_variance`."""
    if problem.system.size == 1:
        return False
    setup = SbrSetup(problem, settings)
    return not setup.windows_cover_grid(setup.first_radius())


def least_bytes(size: ModelSize) -> float:
    """Return a lower bound on the memory of a run.

    It counts one column species, with a response, two derivatives and one memory source, in single precision.
    """
    if not size.binds:
        return 0.0
    return 4.0 * WIDE * size.compartments * (1 + size.links) * (3 * size.species + WIDE)
