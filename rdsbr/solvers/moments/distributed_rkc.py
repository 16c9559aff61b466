"""This module defines the Runge-Kutta-Chebyshev stepper on a cluster, by domain decomposition.

Each worker takes every step on its part of the block hierarchy, with three halo exchanges for each evaluation of the
right-hand side. The root rank gathers the state only for an event, for wider windows, and for a checkpoint.
"""

from collections.abc import Mapping
from functools import partial, partialmethod
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...parallel.executor import DomainExecutor
from ...parallel.region import Communicator, Message
from ...parallel.thread_pool import ThreadPool
from ...space.hierarchy_parts import HierarchyPart, partition_hierarchy
from ...space.partition import partition
from ..sample import Sample
from .accuracy import MomentErrorEstimator, MomentErrorState
from .equations import MomentEquations
from .pair_kernels import PADDING
from .probe import StateProbe
from .stepper import CountEvaluation, Interval, Stepper, StepSizeState
from .subdomain import Subdomain


class RemoteState(NamedTuple):
    """This record stands for the state on the workers: the present one, or that at a time within the last step."""

    time: float | None = None


class _RKCRegion:
    """This class holds one worker's part of the state, and the stepper that advances it."""

    def __init__(
        self, equations: MomentEquations, part: HierarchyPart, arrays: list[Array], comm: Communicator, pool: ThreadPool
    ) -> None:
        """Take over `arrays`, which are the state and, if a checkpoint has it, its time derivative."""
        equations.attach(pool, Subdomain(equations.domain.size, part, comm), part.hierarchy)
        self.probe = StateProbe(MomentErrorEstimator(equations, controls_steps=True))
        self.outbox: dict[int, Message] = {}
        self.state = arrays[0]
        self.saved_derivative = arrays[1] if len(arrays) > 1 else None
        self.evaluated: list[float] = []

    def receive(self, messages: Mapping[int, Message]) -> None:
        """Do nothing, since this region exchanges its halo through its communicator."""

    def begin(self, interval: Interval, controller: StepSizeState, error_state: MomentErrorState) -> None:
        """Start a stepper, with the errors that the root rank has recorded so far."""
        self.probe.estimator.error_state = error_state
        count = self.evaluated.append
        self.stepper = self.probe.start_rkc(self.state, self.saved_derivative, interval, controller, count)
        self.saved_derivative = None

    def step(self) -> tuple[bool, StepSizeState, int, int]:
        """Take a step, and return its success, the controller, all rejections, and the evaluations since the last."""
        with np.errstate(all="ignore"):
            taken = self.stepper.step()
        self.state = self.stepper.state
        evaluations = len(self.evaluated)
        self.evaluated.clear()
        return taken, self.stepper.controller, self.stepper.rejected, evaluations

    def ask(self, question: str, remote: RemoteState, *args: Any) -> tuple[Any, MomentErrorState]:
        """Call the `StateProbe` method of this name, and return its answer and the error estimator's state."""
        with np.errstate(all="ignore"):
            state = self.state if remote.time is None else self.stepper.interpolate(remote.time)
            answer = getattr(self.probe, question)(state, *args)
        if isinstance(answer, Sample):
            n_own = self.probe.domain.n_own
            answer = answer._replace(mean=answer.mean[:n_own], covariance=answer.covariance[:n_own])
        return answer, self.probe.estimator.error_state

    def arrays(self) -> tuple[Array, Array]:
        """Return the state stacked on its time derivative, and the equations' `correlation_error`."""
        return np.stack([self.state, self.stepper.derivative]), self.probe.equations.correlation_error


class DistributedProbe:
    """This class scatters a state over the workers, and then answers the questions of a `StateProbe` about it."""

    def __init__(
        self, executor: DomainExecutor, estimator: MomentErrorEstimator, state: Array, derivative: Array | None
    ) -> None:
        """Build a region on each worker. `derivative` is the state's time derivative, if a checkpoint has it."""
        self.executor, self.estimator, self.equations = executor, estimator, estimator.equations
        assert self.equations.correlations
        self.correlations = self.equations.correlations
        system = self.equations.system
        regions = partition(system.mesh, system.hops.neighbours, np.ones(system.size), executor.workers)
        parts = partition_hierarchy(self.correlations.hierarchy, system.hops.neighbours, regions)
        arrays = [state] if derivative is None else [state, derivative]
        executor.build_one_per_worker([self._region_builder(part, arrays) for part in parts])
        self.parts = [(part.sites[: part.n_own], part.pairs, ~part.hierarchy.pairs.in_halo) for part in parts]
        self.length = len(state)

    def _region_builder(self, part: HierarchyPart, arrays: list[Array]) -> partial[_RKCRegion]:
        """Return the call that builds a part's region on its worker, with the part's rows of each array."""
        system = self.equations.system
        local_site = np.full(system.size + 1, -1, np.int32)
        local_site[part.sites] = np.arange(len(part.sites))
        neighbours = local_site[system.hops.neighbours[part.sites[: part.n_own]]]
        equations = self.equations.restricted_to(part.sites, neighbours)
        pieces = []
        for array in arrays:
            matrices = self.correlations.matrices(array)[part.pairs]
            vectors = self.equations.site_vectors(array)[:, part.sites]
            pieces.append(np.concatenate([matrices.ravel(), vectors.ravel(), np.zeros(PADDING)]))
        return partial(_RKCRegion, equations, part, pieces)

    def gather_with_derivative(self) -> Array:
        """Return the state and its time derivative as [2, entry], and update the equations' `correlation_error`."""
        equations, species = self.equations, self.correlations.species
        whole = np.zeros((2, self.length))
        for (sites, pairs, is_own), (arrays, errors) in zip(self.parts, self.executor.call("arrays"), strict=True):
            entries = len(pairs) * species**2
            for target, source in zip(whole, arrays, strict=True):
                matrices = source[:entries].reshape(len(pairs), species, species)
                vectors = source[entries:-PADDING].reshape(equations.n_vectors, -1, species)
                self.correlations.matrices(target)[pairs[is_own]] = matrices[is_own]
                equations.site_vectors(target)[:, sites] = vectors[:, : len(sites)]
            if len(errors):
                equations.correlation_error[sites] = errors[: len(sites)]
        return whole

    def gather(self, remote: RemoteState) -> Array:
        """Return the present state as one array."""
        return self.gather_with_derivative()[0]

    def _ask(self, question: str, remote: RemoteState, *args: Any) -> Any:
        """Put a question to every region, and return the answer, on which they all agree."""
        answer, self.estimator.error_state = self.executor.call("ask", question, remote, *args)[0]
        return answer

    extremes = partialmethod(_ask, "extremes")
    totals = partialmethod(_ask, "totals")
    total_variance = partialmethod(_ask, "total_variance")
    record_step = partialmethod(_ask, "record_step")

    def sample(self, remote: RemoteState, time: float) -> Sample:
        samples = [sample for sample, _ in self.executor.call("ask", "sample", remote, time)]
        order = np.argsort(np.concatenate([sites for sites, _, _ in self.parts]))
        mean = np.concatenate([sample.mean for sample in samples])[order]
        covariance = np.concatenate([sample.covariance for sample in samples])[order]
        return samples[0]._replace(mean=mean, covariance=covariance)


class DistributedRKC(Stepper):
    """This stepper has every region of a `DistributedProbe` take the same RKC steps."""

    def __init__(
        self, probe: DistributedProbe, interval: Interval, controller: StepSizeState, count: CountEvaluation
    ) -> None:
        self.probe, self.controller, self.count = probe, controller, count
        self.time, self.state = controller.time, RemoteState()
        probe.executor.call_deferred("begin", interval, controller, probe.estimator.error_state)

    def step(self, until: float) -> bool:
        taken, self.controller, self.rejected, evaluations = self.probe.executor.call("step")[0]
        self.time = self.controller.time
        for _ in range(evaluations):
            self.count(self.time)
        return taken

    def interpolate(self, time: float) -> RemoteState:
        return RemoteState(time)

    def checkpoint_arrays(self) -> dict[str, Array]:
        state, derivative = self.probe.gather_with_derivative()
        return {"state": state, "slope": derivative}
