"""This module sets up an SBR run: it chooses the precision and the kernels, cuts the grid into regions, and estimates
the run's time and memory.
"""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from ...base.arrays import Array
from ...base.simd import NARROW, WIDE
from ...space.partition import add_halos, partition
from ...space.windows import largest_window_size, window_sizes
from ...system.transport import Hops
from .. import responses
from ..job import Cost, Job, ModelSize
from .block import SOURCES_PER_BLOCK
from .layout import build_layout
from .region import RegionInput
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
        regions: The compartments of each region, once `split` has been called.
    """

    def __init__(self, job: Job) -> None:
        self.job, system, options = job, job.system, job.options
        self.is_sbr_s = options.method == "sbr-s"
        self.tables = with_inert_species(system.reaction_tables) if self.is_sbr_s else system.reaction_tables
        self.node_increment = WIDE if self.is_sbr_s else NARROW  # SBR-S needs whole vectors for each column species.
        # Single precision halves the memory traffic, and its error stays near 1e-6.
        self.dtype = np.float32 if system.size > 1 and options.tol >= 1e-5 and not options.dt else np.float64
        every_column = self.is_sbr_s or bool(options.response_from)
        mobile = self._padded(system.mobile) > 0
        self.layout = build_layout(self.tables, mobile, every_column, options.self_energy == "full")
        self.responses_spread = bool(self.layout.stride and mobile.any())
        self.regions: list[Array] = []
        self.width = cache(partial(largest_window_size, system.hops.neighbours))

    def _padded(self, array: Array) -> Array:
        """Return array[..., species] with a last column of zeros for the inert species, if the method is SBR-S."""
        return np.concatenate([array, np.zeros((*array.shape[:-1], 1))], axis=-1) if self.is_sbr_s else array

    def require_few_steps(self) -> None:
        """Refuse the run if hops and constant first-order reactions alone would force too many steps."""
        system, options = self.job.system, self.job.options
        network = system.network
        decay = system.rates.constant @ ((network.order == 1)[:, None] * network.consumed * -network.change)
        fastest_rate = (2 * system.hops.loss + abs(decay)).max()
        steps = fastest_rate * options.t_end / STABILITY_LIMIT
        if not options.dt and steps > options.max_steps:
            raise too_stiff(self.job, steps, f"the fastest rate is {fastest_rate:.3g}")

    def first_radius(self) -> int:
        """Return the window radius of the first attempt."""
        system, fixed = self.job.system, self.job.options.radius
        if not self.responses_spread:
            return 0
        return min(guess_radius(self.job) if fixed is None else fixed, system.size)

    def fewest_nodes(self) -> int:
        """Return the least number of nodes that the run will need. Euler's scheme keeps one for every step."""
        options = self.job.options
        return round(options.t_end / options.dt) + 3 if options.dt else WIDE

    def windows_cover_grid(self, radius: int) -> bool:
        """Return whether no response can leave its window."""
        system = self.job.system
        if not self.responses_spread:
            return True
        if self.width(radius) < system.size:
            return False
        return bool(window_sizes(system.hops.neighbours, np.arange(system.size), radius).min() == system.size)

    def bytes_per_compartment(self, radius: int, nodes: int) -> float:
        """Return the memory of one compartment's history, with its factors of the two-time covariances."""
        layout, width = self.layout.with_nodes(nodes), self.width(radius)
        two_time = 8 * len(self.job.options.response_from) * width * layout.species * layout.stride
        return layout.bytes_per_source(width, self.job.system.hops.neighbours.shape[1], self.dtype) + two_time

    def memory(self, radius: int, nodes: int) -> list[float]:
        """Return the bytes of each region, including the one block that is copied when the history grows."""
        each = self.bytes_per_compartment(radius, nodes)
        return [each * (len(sites) + min(len(sites), SOURCES_PER_BLOCK)) for sites in self.regions]

    def response_bytes(self, radius: int, nodes: int) -> float:
        """Return the memory of the two-time functions. A covariance joins two windows, so it reaches twice as far."""
        job, sources = self.job, self.job.options.response_from
        if not sources:
            return 0.0
        correlated = len(self.tables.sources) > 0
        lanes = nodes if correlated and max(sources) > 0 else 1
        block = min(job.system.size, SOURCES_PER_BLOCK) * self.width(radius) * self.layout.species**2 * lanes
        return _PRODUCT_BYTES * block + responses.result_bytes(job, radius, 2 * radius if lanes > 1 else radius)

    def require_room_for_responses(self, radius: int, nodes: int, error: type[Exception]) -> None:
        """Raise `error` if the two-time functions do not fit in memory.

        They are gathered on one machine, which also holds the history unless there is a cluster.
        """
        if self.job.options.response_from:
            history = 0.0 if self.job.client else sum(self.memory(radius, nodes))
            responses.require_memory(self.job, history + self.response_bytes(radius, nodes), radius, error)

    def step_seconds(self, radius: int, nodes: int) -> float:
        """Estimate a step's time. It reads and writes the whole history once, and averages the laws four times."""
        history = self.job.system.size * self.bytes_per_compartment(radius, nodes) / _BYTES_PER_SECOND
        return _STEP_SECONDS + history + 4 * self.job.coarse.law_seconds

    def specialisation_pattern(self, radius: int) -> Array | None:
        """Return the sparsity pattern of the coefficients if specialised kernels repay their compilation, or None.

        The choice ignores the cache and the partition, so that those cannot change the round-off of a result.
        """
        if self.is_sbr_s or self.job.options.dt or self.job.system.size == 1:
            return None
        pattern = coefficient_pattern(self.job.system.network, self.tables)
        history = self.job.system.size * self.bytes_per_compartment(radius, WIDE)
        diffusion_steps = 2 * self.job.system.hops.loss.max() * self.job.options.t_end
        steps = max(_STEP_COUNT_FACTOR / self.job.options.tol ** (1 / 3), diffusion_steps)
        is_repaid = steps * history / _BYTES_PER_SECOND > _MIN_PAYBACK * compile_seconds(self.layout, pattern)
        return pattern if is_repaid else None

    def split(self, regions: int, radius: int) -> None:
        """Partition the compartments into this many regions of about equal work."""
        system = self.job.system
        neighbours = system.hops.neighbours
        work = window_sizes(neighbours, np.arange(system.size), radius if regions > 1 else 0)
        self.regions = partition(system.mesh, neighbours, work, regions)

    def region_inputs(self, radius: int, nodes: int) -> Iterator[RegionInput]:
        """Yield what each region is built from."""
        system = self.job.system
        layout = self.layout.with_nodes(nodes)
        depth = max(1, 2 * radius if layout.full else radius)  # The full self-energy also needs the halo's windows.
        pattern = self.specialisation_pattern(radius)
        by_species = (system.hops.inflow, system.hops.loss, system.initial.mean, system.initial.variance_minus_mean)
        for patch in add_halos(system.hops.neighbours, self.regions, depth):
            inflow, loss, mean, variance_minus_mean = (self._padded(array[patch.sites]) for array in by_species)
            yield RegionInput(
                patch,
                system.size,
                self.tables,
                layout,
                radius,
                self.dtype,
                self.is_sbr_s,
                system.rates.restricted_to(patch.sites),
                system.laws.restricted_to(patch.sites) if system.laws else None,
                Hops(patch.neighbours, inflow, loss),
                mean,
                variance_minus_mean,
                system.totals.zone_masks[:, patch.sites],
                pattern,
            )


def estimate(job: Job) -> Cost:
    """Estimate the time and memory of a run."""
    setup = SbrSetup(job)
    options = job.options
    radius, nodes = setup.first_radius(), setup.fewest_nodes()
    if options.dt:
        steps = options.t_end / options.dt
    else:
        stable_steps = job.coarse.fastest_rates.mean() * options.t_end / STABILITY_LIMIT
        steps = max(_STEP_COUNT_FACTOR / options.tol ** (1 / 3), options.samples, stable_steps)
        nodes += NARROW * int(math.log10(max(steps / 50, 1)) * 2)  # The history grows slowly with the steps.
    detail = f"radius {radius}, {steps:,.0f} steps" if setup.responses_spread else f"{steps:,.0f} steps"
    if steps > options.max_steps + options.samples and not options.dt:
        detail += ", over --max-steps"
    size = job.system.size * setup.bytes_per_compartment(radius, nodes) + setup.response_bytes(radius, nodes)
    return Cost(steps * setup.step_seconds(radius, nodes), size, detail)


def lacks_totals(job: Job) -> bool:
    """Return whether the first samples will have no `total_variance`."""
    if job.system.size == 1:
        return False
    setup = SbrSetup(job)
    return not setup.windows_cover_grid(setup.first_radius())


def least_bytes(outline: ModelSize) -> float:
    """Return a lower bound on the memory of a run.

    It counts one column species, with a response, two derivatives and one memory source, in single precision.
    """
    if not outline.binds:
        return 0.0
    return 4.0 * WIDE * outline.compartments * (1 + outline.links) * (3 * outline.species + WIDE)
