"""The public entry points for solving a model: `prepare`, and `simulate`, which is built on it."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec import structs

from ..base import memory
from ..base.errors import InputError, RdsbrWarning
from ..results.contents import ResultArrays
from ..solvers.catalogue import METHODS, require_applicable
from ..system.public_model import Model
from ..system.system import System
from .attempts import Runner
from .auto import Auto, Choice
from .planning import choose_seed, plan, require_method_applies
from .request import Request, read_request, with_values
from .running import as_dataset, run

if TYPE_CHECKING:
    import xarray


class Solver:
    """Solves one model again and again, with other parameter values and the same numerical choices.

    `rdsbr.prepare` makes one.
    """

    def __init__(self, request: Request, options: Mapping[str, Any], progress: bool | None) -> None:
        if request.options.accuracy:  # The exact runs that test each solve share one seed too.
            request = replace(request, options=structs.replace(request.options, seed=choose_seed(request)))
            options = {**options, "seed": request.options.seed}
        self._request, self._options, self._progress = request, options, progress
        self._choice: Choice | None = None  # Under `auto`, it is known once the model has been solved.
        require_method_applies(request)
        if request.options.method != "auto":
            self._choice = Choice(plan(request, request.options.method))

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that every solve uses, such as `method`, `tol`, `radius` and `seed`."""
        return self._fixed_choice().settings.as_dict()

    def solve(
        self, *, set: Mapping[str, Any] | None = None, output: str | os.PathLike[str] | None = None
    ) -> "xarray.Dataset":
        """Solve the model, and return the same kind of Dataset as `simulate` does.

        Args:
            set: Other values for some parameters, for this solve only.
            output: A path to which the result is also written.

        Raises:
            InputError: A parameter is unknown or wrong, or the method cannot take the model with these values.
            RunError: The solve stopped early. It does not go on to another method when `set` is given.
        """
        return self._dataset(set, output)

    def _dataset(self, values: Mapping[str, Any] | None, output: str | os.PathLike[str] | None) -> "xarray.Dataset":
        """Solve, and raise the notes and the warnings at the line that called `solve` or `simulate`."""
        path = None if output is None else Path(output)
        contents = self._contents(values, path)
        for message in contents.attributes["notes"].splitlines() + contents.attributes["warnings"].splitlines():
            warnings.warn(message, RdsbrWarning, stacklevel=3)
        return as_dataset(contents, path)

    @memory.reporting_out_of_memory()
    def _contents(self, values: Mapping[str, Any] | None, path: Path | None) -> ResultArrays:
        has_own_values = isinstance(values, Mapping | None) and not values
        if not has_own_values:
            return run(*self._with_values(values), path, self._progress)[0]
        contents, choice = run(self._request, self._choice, path, self._progress)
        if choice:
            self._choice = choice.without_limits()
        return contents

    def _with_values(self, values: Mapping[str, Any] | None) -> tuple[Request, Choice]:
        """Return the request for these parameter values, and the choice that it is solved with."""
        first = self._request
        if first.options.checkpoint:
            raise InputError("a checkpoint belongs to one set of values. Pass 'set' to prepare, or drop 'checkpoint'.")
        request = read_request(with_values(first.model, values), self._options, first.resources.client)
        choice = self._fixed_choice()
        settings = replace(choice.settings, dt=request.options.dt)
        if _structure(request.problem.system) != _structure(first.problem.system):
            settings = replace(plan(request, settings.method), seed=settings.seed)
        require_applicable(request.problem, settings)
        reason = None if choice.reason is None else f"at the values that it was prepared with, {choice.reason}"
        return request, Choice(settings, reason)

    def _fixed_choice(self) -> Choice:
        """Return the choice. `auto` makes it by solving the model at its own parameter values, once."""
        if self._choice is None:
            runner = Runner(self._request, [], self._progress)

            def try_out(choice: Choice) -> None:
                if not METHODS[choice.settings.method].samples:  # Sampling cannot break down.
                    runner.attempt(choice)

            self._choice = Auto(self._request, runner.quick_solves).choose(try_out).without_limits()
        return self._choice

    def __repr__(self) -> str:
        method = self._choice.settings.method if self._choice else "auto"
        return f"<Solver: {method}, for {self._request.model!r}>"


def contents_of(solver: Solver, path: Path | None) -> ResultArrays:
    """Solve at the model's own values, and return the result as plain arrays, without raising its warnings."""
    return solver._contents(None, path)


def _structure(system: System) -> tuple[int, list[bool], int]:
    """Return what the choice of windows presupposes: the grid's size, which species move, and which pairs form."""
    return system.size, system.mobile.tolist(), len(system.reaction_tables.sources)


def prepare(
    model: Model,
    *,
    set: Mapping[str, Any] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Solver:
    """Check a model and its options, and return a `Solver` that solves it with fixed numerical choices.

    The method, the tolerance, the windows, the precision and the seed are chosen for the model's own parameter values,
    and then stay the same for all others. So `solver.solve(set={"k": 2})` is a smooth function of `k`, up to the
    numerical tolerance, as a fit needs.

    The arguments are those of `simulate`, except that `output` belongs to `Solver.solve`.
    """
    if "output" in options:
        raise InputError("'output' belongs to one solve. Pass it to the solver's solve method.")
    return Solver(read_request(with_values(model, set), options, client), options, progress)


def simulate(
    model: Model,
    *,
    set: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Solve a model, and return its means and variances over time as an xarray Dataset.

    Args:
        set: Other values for some parameters.
        output: A path to which the result is also written. A `.zarr` store is written as the solve proceeds, and is
            returned lazily.
        client: A dask `Client` to run on. It is left open.
        progress: Whether to show a bar on long solves. By default it is shown in a terminal or a notebook.
        options: Those of `rdsbr run`, such as `method`, `t_end`, `samples` and `tol`. `rdsbr run --help` lists them.

    Raises:
        InputError: The model or an option is wrong, or the solve cannot fit in memory.
        RunError: The solve stopped early. Its `partial` attribute holds the finished times.
    """
    return prepare(model, set=set, client=client, progress=progress, **options)._dataset(None, output)
