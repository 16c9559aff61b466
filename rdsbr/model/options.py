"""This module checks the options of a run, and fills in their defaults."""

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

import msgspec
import numpy as np
from msgspec import Meta

from ..base import limits, memory
from ..base.arrays import Array
from ..base.errors import InputError, error_context, require_known
from .scope import Scope, units_in
from .units import TIME

SelfEnergy = Literal["local", "full"]
Scheme = Literal["adaptive", "euler"]
Count = Annotated[int, Meta(ge=1, le=10**5)]


class Options(msgspec.Struct, frozen=True, kw_only=True):
    """These are the options of a run, which `rdsbr run --help` explains.

    Times are plain numbers here. For a model with units they are in seconds.
    """

    t_end: float
    method: str = "auto"
    samples: Annotated[int, Meta(ge=2, le=limits.SAMPLES)] = 51
    tol: Annotated[float, Meta(ge=1e-12, le=0.1)]
    radius: Annotated[int, Meta(ge=0, le=10**8)] | None = None
    self_energy: SelfEnergy = "local"
    scheme: Scheme = "adaptive"
    dt: float | None = None
    response_from: tuple[float, ...] = ()
    runs: Annotated[int, Meta(ge=1, le=limits.RUNS)] = 10_000
    trajectories: Annotated[int, Meta(ge=0, le=10**6)] = 0
    accuracy: float | None = None
    budget: Annotated[float, Meta(gt=0, lt=1e7)] = 60.0
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None
    well_mixed: bool = False
    max_steps: Annotated[int, Meta(ge=1)] = 20_000
    threads: Count | None = None
    workers: Count | None = None
    scheduler: str | None = None
    regions: Count | None = None
    checkpoint: str | None = None
    checkpoint_every: Annotated[float, Meta(ge=0, le=1e12)] = 300.0
    max_memory: float | None = None

    @property
    def times(self) -> Array:
        """Return the evenly spaced output times, from 0 to `t_end`."""
        return np.linspace(0, self.t_end, self.samples)


GRID_TOL = 1e-3  # This is the default tolerance on a grid.
OPTION_NAMES = Options.__struct_fields__
_TIMES = ("t_end", "dt", "response_from")
_CHOICES = {"self_energy": SelfEnergy, "scheme": Scheme}


def resolve_options(defaults: Mapping[str, Any], given: Mapping[str, Any], scope: Scope, spatial: bool) -> Options:
    """Return the checked options, where `given` overrides the model's `defaults` and None means not given."""
    with error_context("[run]"):
        require_known(defaults, OPTION_NAMES, "option")
    require_known(given, OPTION_NAMES, "option")
    values = {key: _builtin(value) for table in (defaults, given) for key, value in table.items() if value is not None}
    if "t_end" not in values:
        raise InputError("the run has no end time. Pass --t-end, or put t_end under [run].")
    for key in values.keys() & _CHOICES:
        require_known([values[key]], get_args(_CHOICES[key]), key)
    for key in values.keys() & {"t_end", "dt"}:
        with error_context(key):
            values[key] = _time(values[key], scope)
            if not 1e-100 < values[key] < 1e100:
                raise InputError(f"{values[key]:g} is not a usable time. Give a positive one.")
    if "response_from" in values:
        with error_context("response_from"):
            values["response_from"] = [_time(value, scope) for value in _as_list(values["response_from"])]
    if "max_memory" in values:
        with error_context("max_memory"):
            size = values["max_memory"]
            values["max_memory"] = memory.parse_size(size if isinstance(size, int | float) else str(size))
    values.setdefault("tol", GRID_TOL if spatial and not values.get("well_mixed") else 1e-5)
    if "accuracy" in values:
        values["accuracy"] = parse_fraction(values["accuracy"], "accuracy")
    try:
        return _check_consistency(msgspec.convert(values, Options, strict=False))
    except msgspec.ValidationError as error:
        cause, _, path = str(error).partition(" - at `$.")
        key = path.rstrip("`")
        raise InputError(f"option '{key}' is {values.get(key)!r:.40}. {cause.replace('`', '')}.") from None


def parse_fraction(value: Any, name: str) -> float:
    """Return a fraction between 0 and 1 that is written like 0.02 or "2%". An error calls it `name`."""
    text = str(value).strip()
    try:
        result = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        result = -1.0
    if not 0 < result < 1:
        raise InputError(f"the {name} is {value}. Give a fraction between 0 and 1, written like 2% or 0.02.")
    return result


def _builtin(value: Any) -> Any:
    """Return a numpy value or a path as the built-in type that msgspec accepts."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> list[Any]:
    """Return one value, a sequence or comma-separated text as a list."""
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) else [value]


def with_seconds(given: Mapping[str, Any], scope: Scope) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the options with their unitless times in seconds, and a note on each, if the model also writes `ms`.

    Seconds are the unit of results. In a model that writes minutes or hours, a time without a unit may well mean
    those, so it is left as it is, to be refused later.
    """
    sizes = scope.unit_sizes(TIME)
    options = dict(given)
    if not scope.used_units or max(sizes, default=1) > 1 or sizes == {1}:
        return options, ()
    notes = []
    for key in _TIMES:
        values = [] if given.get(key) is None else _as_list(_builtin(given[key]))
        bare = [_is_number(value) for value in values]
        if any(bare):
            times = [f"{value} s" if is_bare else value for value, is_bare in zip(values, bare, strict=True)]
            options[key] = times if key == "response_from" else ",".join(map(str, times))
            notes.append(f"{key} has no unit, and was read as {', '.join(map(str, times))}.")
    return options, tuple(notes)


def _is_number(value: Any) -> bool:
    try:
        return isinstance(value, str | int | float) and math.isfinite(float(value))
    except (ValueError, OverflowError):
        return False


def _time(value: Any, scope: Scope) -> float:
    """Return a time as a plain number. It may have units only if the model has."""
    if not scope.used_units and units_in([value], scope.definitions):
        raise InputError(f"'{value}' has units, but the model is in plain numbers. Give a plain number.")
    return scope.number(value, TIME)


def _check_consistency(options: Options) -> Options:
    """Refuse options that contradict each other, and return the others with the response times sorted.

    A response time that is within round-off of an output time is moved onto it.
    """
    if (options.scheme == "euler") != (options.dt is not None):
        raise InputError("--scheme euler and --dt go together. Give both or neither.")
    if options.workers and options.scheduler:
        raise InputError("--workers starts a cluster, and --scheduler uses an existing one. Give only one of them.")
    if options.runs < (options.trajectories or 2):
        cause = f"--trajectories asks for {options.trajectories}" if options.trajectories else "a variance needs 2"
        raise InputError(f"option 'runs' is {options.runs}, and {cause}. Raise --runs.")
    times = options.times
    sources = []
    for time in options.response_from:
        nearest = times[abs(times - time).argmin()]
        sources.append(float(nearest) if abs(nearest - time) < 1e-9 * options.t_end else time)
        if sources[-1] > options.t_end:
            raise InputError(f"response_from: {time:g} is after the end of the run. Give times up to {times[-1]:g}.")
    if options.dt:
        steps = np.concatenate([times, sources]) / options.dt
        if (abs(steps - np.rint(steps)) > 1e-6).any() or steps[1] < 0.5:
            raise InputError(
                f"dt: {options.dt:g} must divide the sample spacing ({times[1]:g}) and each response time. "
                "Change --dt or --samples."
            )
    return msgspec.structs.replace(options, response_from=tuple(sorted(set(sources))))
