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
from ...space.cascade_parts import Part, cut_cascade
from ...space.partition import partition
from ..job import Sample
from .accuracy import Gauge, Ledger
from .cascade_kernels import PADDING
from .chebyshev import Chebyshev, Pace
from .equations import Equations
from .probe import Clock, Extremes, Probe
from .share import RegionShare


class Held(NamedTuple):
    """Stands for the state on the workers: now, or at this time within the last step."""

    time: float | None = None


class _Region:
    def __init__(
        self, equations: Equations, part: Part, size: int, ledger: Ledger, state: Array, circle: Circle, crew: Crew
    ) -> None:
        equations.settle(crew, RegionShare(size, part, circle), part.cascade)
        self.equations, self.probe = equations, Probe(Gauge(equations, True))
        self.probe.gauge.ledger = ledger
        self.outbox: dict[int, Message] = {}
        self.state, self.slope = state[0], state[1] if len(state) > 1 else None
        self.evaluations = 0

    def receive(self, messages: Mapping[int, Message]) -> None:
        """It talks through its circle."""

    def _count(self, time: float) -> None:
        self.evaluations += 1

    def begin(self, clock: Clock, span: float, longest: float, pace: Pace) -> None:
        problem = self.probe.problem(clock, self._count, self.equations.slope)
        self.stepper = Chebyshev(problem, self.equations.crew, self.state, span, longest, pace, self.slope)
        self.slope = None

    def step(self) -> tuple[bool, Pace, int, int]:
        """Whether it was taken, the pace, the rejections so far, and the evaluations since the last."""
        with np.errstate(all="ignore"):
            taken = self.stepper.step()
        self.state = self.stepper.state
        evaluations, self.evaluations = self.evaluations, 0
        return taken, self.stepper.pace, self.stepper.rejected, evaluations

    def ask(self, question: str, held: Held, *args: Any) -> Any:
        with np.errstate(all="ignore"):
            answer = getattr(self.probe, question)(
                self.state if held.time is None else self.stepper.at(held.time), *args
            )
        if isinstance(answer, Sample):
            own = self.equations.share.own
            answer = answer._replace(mean=answer.mean[:own], covariance=answer.covariance[:own])
        return answer, self.probe.gauge.ledger

    def arrays(self) -> tuple[Array, Array]:
        """The state with its slope, and the windows' error."""
        return np.stack([self.state, self.stepper.slope]), self.equations.pair_flaws


class Spread:
    """It is both the stepper, like `Chebyshev`, and the `Probe` of its states.

    `count` is told the time of each evaluation.
    """

    unseen = 0

    def __init__(self, team: Team, gauge: Gauge, state: Array, slope: Array | None) -> None:
        self.team, self.gauge, self.equations = team, gauge, gauge.equations
        system, correlations = self.equations.system, self.equations.correlations
        assert correlations
        neighbours = system.hops.neighbours
        regions = partition(system.mesh, neighbours, np.ones(system.size), team.workers)
        parts = cut_cascade(correlations.cascade, neighbours, regions)
        arrays = [state] if slope is None else [state, slope]
        team.join([self._partner(part, arrays) for part in parts])
        self.parts = [(part.sites[: part.own], part.cells, part.cascade.cells.foreign) for part in parts]
        self.state = Held()
        self.length = len(state)

    def _partner(self, part: Part, arrays: list[Array]) -> Callable[[Circle, Crew], _Region]:
        equations, system = self.equations, self.equations.system
        assert equations.correlations
        numbers = np.full(system.size + 1, -1, np.int32)
        numbers[part.sites] = np.arange(len(part.sites))
        own = equations.on(part.sites, numbers[system.hops.neighbours[part.sites[: part.own]]])
        pieces = [
            (
                equations.correlations.matrices(one)[part.cells].ravel(),
                equations.site_vectors(one)[:, part.sites].ravel(),
            )
            for one in arrays
        ]
        state = np.array([np.concatenate([*piece, np.zeros(PADDING)]) for piece in pieces])
        return partial(_Region, own, part, system.size, self.gauge.ledger, state)

    def begin(self, clock: Clock, count: Callable[[float], None], span: float, longest: float, pace: Pace) -> None:
        self.count, self.pace, self.rejected = count, pace, 0
        self.team.tell("begin", clock, span, longest, pace)

    @property
    def time(self) -> float:
        return self.pace.time

    def step(self, until: float) -> bool:
        taken, self.pace, self.rejected, evaluations = self.team.call("step")[0]
        for _ in range(evaluations):
            self.count(self.time)
        return taken

    def at(self, time: float) -> Held:
        return Held(time)

    def gathered(self) -> Array:
        """[2, entry] the state and its slope. The equations get the windows' error."""
        equations, correlations = self.equations, self.equations.correlations
        assert correlations
        whole = np.zeros((2, self.length))
        for (sites, cells, foreign), (arrays, flaws) in zip(self.parts, self.team.call("arrays"), strict=True):
            entries = len(cells) * correlations.species**2
            for target, source in zip(whole, arrays, strict=True):
                matrices = source[:entries].reshape(len(cells), correlations.species, correlations.species)
                vectors = source[entries:-PADDING].reshape(equations.vectors, -1, correlations.species)
                correlations.matrices(target)[cells[~foreign]] = matrices[~foreign]
                equations.site_vectors(target)[:, sites] = vectors[:, : len(sites)]
            if len(flaws):
                equations.pair_flaws[sites] = flaws[: len(sites)]
        return whole

    def _ask(self, question: str, held: Held, *args: Any) -> list[Any]:
        answers, ledgers = zip(*self.team.call("ask", question, held, *args), strict=True)
        self.gauge.ledger = ledgers[0]
        return list(answers)

    def extremes(self, held: Held) -> Extremes:
        return self._ask("extremes", held)[0]

    def totals(self, held: Held) -> Array:
        return self._ask("totals", held)[0]

    def total_variance(self, held: Held) -> Array:
        return self._ask("total_variance", held)[0]

    def account(self, held: Held, size: float) -> float:
        return self._ask("account", held, size)[0]

    def sample(self, held: Held, time: float) -> Sample:
        samples = self._ask("sample", held, time)
        order = np.argsort(np.concatenate([sites for sites, _, _ in self.parts]))
        mean, covariance = (
            np.concatenate([getattr(one, name) for one in samples])[order] for name in ("mean", "covariance")
        )
        return samples[0]._replace(mean=mean, covariance=covariance)
