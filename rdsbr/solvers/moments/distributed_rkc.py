"""The Chebyshev stepper, with its state spread over the workers of a cluster.

Each worker takes every step on its part of the cascade, and exchanges copies three times for each slope. The lead puts
the state together only for an event, for wider windows, and for a checkpoint.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...parallel.crew import Crew
from ...parallel.region import Circle, Message
from ...parallel.team import Team
from ...space.hierarchy_parts import HierarchyPart, partition_hierarchy
from ...space.partition import partition
from ..job import Sample
from .accuracy import MomentErrorEstimator, MomentErrorState
from .chebyshev import RKC, StepSizeState
from .equations import MomentEquations
from .pair_kernels import PADDING
from .probe import Clock, Extremes, StateProbe
from .subdomain import Subdomain


class RemoteState(NamedTuple):
    """Stands for the state on the workers: now, or at this time within the last step."""

    time: float | None = None


class _RKCRegion:
    def __init__(
        self,
        equations: MomentEquations,
        part: HierarchyPart,
        size: int,
        error_state: MomentErrorState,
        state: Array,
        communicator: Circle,
        pool: Crew,
    ) -> None:
        equations.attach(pool, Subdomain(size, part, communicator), part.hierarchy)
        self.equations, self.probe = equations, StateProbe(MomentErrorEstimator(equations, True))
        self.probe.estimator.error_state = error_state
        self.outbox: dict[int, Message] = {}
        self.state, self.derivative = state[0], state[1] if len(state) > 1 else None
        self.evaluations = 0

    def receive(self, messages: Mapping[int, Message]) -> None:
        """It talks through its circle."""

    def _count(self, time: float) -> None:
        self.evaluations += 1

    def begin(self, clock: Clock, span: float, max_step: float, controller: StepSizeState) -> None:
        problem = self.probe.problem(clock, self._count, self.equations.rhs)
        self.stepper = RKC(problem, self.equations.pool, self.state, span, max_step, controller, self.derivative)
        self.derivative = None

    def step(self) -> tuple[bool, StepSizeState, int, int]:
        """Whether it was taken, the pace, the rejections so far, and the evaluations since the last."""
        with np.errstate(all="ignore"):
            taken = self.stepper.step()
        self.state = self.stepper.state
        evaluations, self.evaluations = self.evaluations, 0
        return taken, self.stepper.controller, self.stepper.rejected, evaluations

    def ask(self, question: str, remote: RemoteState, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            answer = getattr(self.probe, question)(
                self.state if remote.time is None else self.stepper.interpolate(remote.time), *args
            )
        if isinstance(answer, Sample):
            own = self.equations.domain.n_own
            answer = answer._replace(mean=answer.mean[:own], covariance=answer.covariance[:own])
        return answer, self.probe.estimator.error_state

    def arrays(self) -> tuple[Array, Array]:
        """The state with its slope, and the windows' error."""
        return np.stack([self.state, self.stepper.derivative]), self.equations.correlation_error


class DistributedRKC:
    """It is both the stepper, like `Chebyshev`, and the `Probe` of its states.

    `count` is told the time of each evaluation.
    """

    inner_steps = 0

    def __init__(self, executor: Team, estimator: MomentErrorEstimator, state: Array, derivative: Array | None) -> None:
        self.executor, self.estimator, self.equations = executor, estimator, estimator.equations
        system, correlations = self.equations.system, self.equations.correlations
        assert correlations
        neighbours = system.hops.neighbours
        regions = partition(system.mesh, neighbours, np.ones(system.size), executor.workers)
        parts = partition_hierarchy(correlations.hierarchy, neighbours, regions)
        arrays = [state] if derivative is None else [state, derivative]
        executor.join([self._partner(part, arrays) for part in parts])
        self.parts = [(part.sites[: part.n_own], part.pairs, part.hierarchy.pairs.in_halo) for part in parts]
        self.state = RemoteState()
        self.length = len(state)

    def _partner(self, part: HierarchyPart, arrays: list[Array]) -> Callable[[Circle, Crew], _RKCRegion]:
        equations, system = self.equations, self.equations.system
        assert equations.correlations
        numbers = np.full(system.size + 1, -1, np.int32)
        numbers[part.sites] = np.arange(len(part.sites))
        own = equations.restricted_to(part.sites, numbers[system.hops.neighbours[part.sites[: part.n_own]]])
        pieces = [
            (
                equations.correlations.matrices(one)[part.pairs].ravel(),
                equations.site_vectors(one)[:, part.sites].ravel(),
            )
            for one in arrays
        ]
        state = np.array([np.concatenate([*piece, np.zeros(PADDING)]) for piece in pieces])
        return partial(_RKCRegion, own, part, system.size, self.estimator.error_state, state)

    def begin(
        self, clock: Clock, count: Callable[[float], None], span: float, max_step: float, controller: StepSizeState
    ) -> None:
        self.count, self.controller, self.rejected = count, controller, 0
        self.executor.tell("begin", clock, span, max_step, controller)

    @property
    def time(self) -> float:
        return self.controller.time

    def step(self, until: float) -> bool:
        taken, self.controller, self.rejected, evaluations = self.executor.call("step")[0]
        for _ in range(evaluations):
            self.count(self.time)
        return taken

    def interpolate(self, time: float) -> RemoteState:
        return RemoteState(time)

    def gathered(self) -> Array:
        """[2, entry] the state and its slope. The equations get the windows' error."""
        equations, correlations = self.equations, self.equations.correlations
        assert correlations
        whole = np.zeros((2, self.length))
        for (sites, pairs, in_halo), (arrays, errors) in zip(self.parts, self.executor.call("arrays"), strict=True):
            entries = len(pairs) * correlations.species**2
            for target, source in zip(whole, arrays, strict=True):
                matrices = source[:entries].reshape(len(pairs), correlations.species, correlations.species)
                vectors = source[entries:-PADDING].reshape(equations.n_vectors, -1, correlations.species)
                correlations.matrices(target)[pairs[~in_halo]] = matrices[~in_halo]
                equations.site_vectors(target)[:, sites] = vectors[:, : len(sites)]
            if len(errors):
                equations.correlation_error[sites] = errors[: len(sites)]
        return whole

    def _ask(self, question: str, remote: RemoteState, *args: Any) -> list[Any]:
        answers, error_states = zip(*self.executor.call("ask", question, remote, *args), strict=True)
        self.estimator.error_state = error_states[0]
        return list(answers)

    def extremes(self, remote: RemoteState) -> Extremes:
        return self._ask("extremes", remote)[0]

    def totals(self, remote: RemoteState) -> Array:
        return self._ask("totals", remote)[0]

    def total_variance(self, remote: RemoteState) -> Array:
        return self._ask("total_variance", remote)[0]

    def record_step(self, remote: RemoteState, size: float) -> float:
        return self._ask("record_step", remote, size)[0]

    def sample(self, remote: RemoteState, time: float) -> Sample:
        samples = self._ask("sample", remote, time)
        order = np.argsort(np.concatenate([sites for sites, _, _ in self.parts]))
        mean, covariance = (
            np.concatenate([getattr(one, name) for one in samples])[order] for name in ("mean", "covariance")
        )
        return samples[0]._replace(mean=mean, covariance=covariance)
