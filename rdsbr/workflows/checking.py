"""Sets a method against an exact one, and says whether it is good enough.

The error of a species is the mean absolute difference over compartments and output times after 0,
divided by its exact mean.
"""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..base import memory
from ..base.arrays import Array
from ..base.errors import InputError, RunError
from ..model.model import Model
from ..solvers.catalogue import METHODS
from ..solvers.cme import projection as cme
from ..solvers.job import Job
from ..solvers.sampling import ssa
from ..solvers.sampling.sampler import Sampler
from ..space.partition import partition
from .describe import table
from .running import on_cluster, progress_bar, run
from .simulation import prepare, varied

_GROUPS = 32  # independent ensembles, whose spread gives the intervals
_T_SCORE = 2.95  # two-sided 99%, for the 16 groups of one half
_LARGEST_POOL = 64
_QUICK_STATES = 200_000


class Error(NamedTuple):
    """A relative error and its confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if np.isnan(self.value):
            return "unknown"
        return f"{self.value:.2%}" + (f" [{self.low:.2%}, {self.high:.2%}]" if self.low < self.high else "")


_UNKNOWN = Error(np.nan, 0.0, np.inf)


@dataclass(frozen=True)
class Check:
    """The outcome of `check`. Print it for a table.

    Attributes:
        reference: "cme" or "ssa".
        errors, mass_action_errors: By species: `value`, and the 99% interval `low` to `high`.
        runs: The number of exact runs, for "ssa".
        pooled: How many neighbouring compartments were summed before comparing.
    """

    method: str
    reference: str
    threshold: float
    errors: dict[str, Error]
    mass_action_errors: dict[str, Error]
    runs: int = 0
    pooled: int = 1

    @property
    def verdict(self) -> str:
        """One of "within", "off" and "undecided"."""
        if any(error.low > self.threshold for error in self.errors.values()):
            return "off"
        return "within" if all(error.high <= self.threshold for error in self.errors.values()) else "undecided"

    def __repr__(self) -> str:
        against = "cme, which is exact" if self.reference == "cme" else f"{self.runs:,} ssa runs, with 99% intervals"
        pooling = f", on pools of {self.pooled} compartments" if self.pooled > 1 else ""
        rows = [("species", self.method, "mass action")]
        rows += [(name, str(error), str(self.mass_action_errors[name])) for name, error in self.errors.items()]
        limit = f"{100 * self.threshold:g}%"
        verdicts = {
            "within": f"{self.method} is within {limit}.",
            "off": f"{self.method} is off by more than {limit}. Try another method, or use --method {self.reference}.",
            "undecided": f"not enough samples to say whether {self.method} is within {limit}. Raise --budget.",
        }
        return "\n".join(
            [f"Error of the mean against {against}{pooling}:", *table(rows), f"Verdict: {verdicts[self.verdict]}"]
        )


def check(
    model: Model,
    *,
    threshold: float = 0.02,
    budget: float = 30.0,
    set: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Check:
    """Compare a method, and mass action, with the master equation where it fits, and else with sampling.

    Args:
        threshold: The largest acceptable relative error of any species' mean.
        budget: Seconds for the exact method. Sampling stops sooner once the verdict is clear.

    The other arguments are those of `simulate`.
    """
    if not (isinstance(threshold, int | float) and 0 < threshold < 1):
        raise InputError(f"the threshold is {threshold}. Give a fraction between 0 and 1, such as 0.02 for 2%.")
    if not (isinstance(budget, int | float) and 0 < budget < 1e7):
        raise InputError(f"the budget is {budget}. Give a positive number of seconds.")
    model = varied(model, set)
    job = prepare(model, options, client)
    if job.options.method != "auto" and METHODS[job.options.method].exact:
        raise InputError(f"the method '{job.options.method}' is exact, so there is nothing to check. Choose a closure.")
    method, chosen = _means(job, model, progress)
    try:
        mass_action = _means(_sibling(job, "mak", workers=None, scheduler=None), model, progress)[1]
    except RunError:
        mass_action = np.full(chosen.shape, np.nan)
    outcome = Check(method, "cme", threshold, {}, {})
    started = time.monotonic()
    exact = _master_equation(_sibling(job, "cme", tol=1e-2), started + budget / 2)
    if exact is not None:
        return _compare(outcome, job, chosen, mass_action, exact[None])
    sampling = _sibling(job, "ssa", seed=secrets.randbits(32) if job.options.seed is None else job.options.seed)
    sampling.client = client
    with on_cluster(sampling), progress_bar("ssa", progress) as report:
        return _sample(replace(outcome, reference="ssa"), sampling, chosen, mass_action, started + budget, report)


def _sibling(job: Job, method: str, **changes: Any) -> Job:
    plain = {"method": method, "dt": None, "scheme": "adaptive", "response_from": (), "checkpoint": None}
    sibling = job.sibling(**plain | changes)
    sibling.client = None
    return sibling


def _means(job: Job, model: Model, progress: bool | None) -> tuple[str, Array]:
    """The method that ran, and [time after 0, compartment, species]."""
    system = job.system
    contents = run(job, model, None, progress, may_sample=False)
    rows = [system.readout.names.index(name) for name in system.network.species]
    values = contents.variables["mean_count"][1][1:, rows]
    return contents.attributes["method"], values.reshape(*values.shape[:2], -1)[..., system.mesh.selection].swapaxes(
        1, 2
    )


def _master_equation(job: Job, deadline: float) -> Array | None:
    def watch_clock(done: float) -> None:
        if time.monotonic() > deadline:
            raise RunError("out of time")

    job.progress = watch_clock
    try:
        return np.array([sample.mean for sample in cme.solve(job, _QUICK_STATES)])[1:]
    except (InputError, RunError):
        return None


def _error(approximate: Array, groups: Array) -> Error:
    """For one species; `groups` holds the means of equal ensembles, or one exact mean.

    Noise can only raise the expected absolute difference, so that bounds the error from above. For a bound
    from below, one half of the groups picks the sign of each difference and the other half measures it.
    """
    differences = (approximate - groups).reshape(len(groups), -1)
    differences /= max(groups.mean(axis=0).sum(), 1e-12 * approximate.size)
    if len(groups) == 1:
        return Error(*[float(abs(differences).sum())] * 3)
    if not groups.any() and approximate.any():
        return _UNKNOWN
    seen = differences @ np.sign(differences.mean(axis=0))
    first, second = np.split(differences, 2)
    crossed = np.stack([second @ np.sign(first.mean(axis=0)), first @ np.sign(second.mean(axis=0))])
    low = max(crossed.mean() - _T_SCORE * crossed.std(axis=1, ddof=1).mean() / np.sqrt(len(first)), 0.0)
    high = seen.mean() + _T_SCORE * seen.std(ddof=1) / np.sqrt(len(groups))
    return Error(float(np.clip((seen.mean() + crossed.mean()) / 2, low, high)), float(low), float(high))


def _compare(outcome: Check, job: Job, chosen: Array, mass_action: Array, groups: Array) -> Check:
    errors = [
        {name: _error(values[..., a], groups[..., a]) for a, name in enumerate(job.system.network.species)}
        for values in (chosen, mass_action)
    ]
    return replace(outcome, errors=errors[0], mass_action_errors=errors[1])


def _pools(job: Job) -> Iterator[list[Array]]:
    """Ever larger pools of neighbouring compartments."""
    system = job.system
    size = 1
    yield list(np.arange(system.size)[:, None])
    while size < min(_LARGEST_POOL, system.size):
        size *= 4
        yield partition(system.mesh, system.hops.neighbours, np.ones(system.size), -(-system.size // size))


def _pooled(values: Array, pools: list[Array]) -> Array:
    """[..., pool, species] from [..., compartment, species]."""
    return np.add.reduceat(values[..., np.concatenate(pools), :], np.cumsum([0, *map(len, pools[:-1])]), axis=-2)


def _sample(
    outcome: Check, job: Job, chosen: Array, mass_action: Array, deadline: float, report: Callable[[float], None]
) -> Check:
    """Sample in rounds that give each group as many runs, and look at the verdict whenever they have doubled."""
    sampler, started = Sampler(job), time.monotonic()
    unknown = dict.fromkeys(job.system.network.species, _UNKNOWN)
    best = replace(outcome, errors=unknown, mass_action_errors=unknown)
    memory.require(6.0 * _GROUPS * chosen.nbytes, job.options.memory_limit, "the check", "Use fewer --samples.")
    sums = np.zeros((_GROUPS, *chosen.shape))
    current: list[Array] = []
    runs = 0

    def judge() -> Check:
        """At the finest pooling that settles the verdict."""
        for pools in _pools(job):
            fields = (_pooled(values, pools) for values in (chosen, mass_action, sums / runs + sampler.origin))
            found = _compare(replace(outcome, runs=runs * _GROUPS, pooled=max(map(len, pools))), job, *fields)
            if found.verdict != "undecided" or _is_sharp(found):
                break
        return found

    with closing(ssa.batches(job, sampler, ssa.growing_sizes(sampler, _GROUPS), deadline)) as batches:
        for batch in batches:
            current.append(batch.first[1:])
            report((time.monotonic() - started) / max(deadline - started, 1e-9))
            if len(current) < _GROUPS:
                continue
            sums += current
            runs += batch.runs
            current.clear()
            if runs * _GROUPS >= 2 * best.runs:
                best = judge()
                if best.verdict != "undecided" and _is_sharp(best):
                    break
    return judge() if runs else best


def _is_sharp(found: Check) -> bool:
    """Whether every interval is narrow, against the threshold or against the error itself."""
    return all(e.high - e.low < max(found.threshold / 2, e.low / 3) for e in found.errors.values())
