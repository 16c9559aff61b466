"""Runs a description through rdsbr, and returns the result in the description's own order."""

from pprint import pformat
from typing import NamedTuple

import numpy as np
from crosscheck.compartments import Layout
from crosscheck.description import Box, Graph
from crosscheck.refusals import is_documented
from crosscheck.rendering import Rendering, Spelling, build_model

import rdsbr
from rdsbr.solvers import catalogue
from rdsbr.workflows.planning import plan, require_method_applies
from rdsbr.workflows.request import read_request

METHODS = list(catalogue.METHODS)
TOLERANCE = 1e-4
# These are by rdsbr's estimates, which count work and do not read the clock.
MASTER_EQUATION_SECONDS = 0.3
SAMPLING_SECONDS = 10


class Outcome(NamedTuple):
    """The variables of a result, as arrays that have the compartments along one axis, and its attributes."""

    arrays: dict[str, np.ndarray]
    attributes: dict


def is_sampler(method):
    return catalogue.METHODS[method].samples


def is_closure(method):
    return not catalogue.METHODS[method].exact


def is_resumable(method):
    return catalogue.METHODS[method].in_regions or is_sampler(method)


def is_affordable(model, options):
    """Return whether a run is cheap enough. Only an exact method can be too dear, as on a network that grows fast."""
    entry = catalogue.METHODS.get(options["method"])
    if entry is None or not entry.exact:
        return True
    request = read_request(model, options)
    require_method_applies(request)
    problem = request.problem
    seconds = catalogue.estimate(problem, plan(request, options["method"])).seconds
    if entry.samples:
        return seconds < SAMPLING_SECONDS
    distributions = 1 + 2 * problem.system.size * problem.system.n_species * len(problem.source_times)
    return distributions * seconds < MASTER_EQUATION_SECONDS


def default_options(rendering, method, runs):
    options = {"method": method, "threads": 1}
    if method == "auto" or is_sampler(method):
        options |= {"runs": runs, "seed": 1}
    if method != "auto" and is_sampler(method):
        return options | {"trajectories": runs}
    return options | {"tol": TOLERANCE, "response_from": rendering.response_from or None}


def run(description, method, spelling=Spelling(), runs=200, **options):  # noqa: B008
    """Return the `Outcome`; or None if the run is too dear, or is refused for a reason that the manual gives."""
    rendering = Rendering(description, spelling)
    options = default_options(rendering, method, runs) | options
    try:
        model = build_model(rendering.keywords)
        if not is_affordable(model, options):
            return None
        result = rdsbr.simulate(model, **options)
    except Exception as error:
        if isinstance(error, rdsbr.InputError | rdsbr.RunError) and is_documented(error, description, options):
            return None
        error.add_note(f"The model:\n{pformat(rendering.keywords, width=120, sort_dicts=False)}\nOptions: {options}")
        raise
    return Outcome(arrays_of(result, rendering), result.attrs)


def run_unless_it_breaks_down(description, method, **options):
    """Like `run`, but also return None if a closure stops, which the manual allows on a nonlinear network."""
    try:
        return run(description, method, **options)
    except rdsbr.RunError:
        if not is_closure(method):
            raise
        return None


def arrays_of(result, rendering):
    description = rendering.description
    names = rendering.reported_names
    moving = [names[index] for index in description.moving]
    totals = names + rendering.names["total"][: len(description.totals)]
    is_collapsed = result.mean_count.ndim == 2

    def gathered(values, axis):
        """Replace the axes of a place, which begin at `axis`, by one that lists the compartments."""
        if is_collapsed:
            return np.expand_dims(values, axis)
        if isinstance(description.space, Graph):
            return values.take(np.argsort(rendering.sites), axis)
        assert isinstance(description.space, Box)
        flat = values.reshape(*values.shape[:axis], -1, *values.shape[axis + len(description.space.shape) :])
        return flat.take(rendering.compartments.kept, axis)

    arrays = {name: gathered(result[name].sel(species=names).values, 2) for name in ("mean_count", "variance")}
    arrays |= {name: result[name].sel(total=totals).values for name in ("total_mean", "total_variance")}
    if "trajectory" in result:
        arrays["trajectory"] = gathered(result.trajectory.sel(species=names).values, 3)
    for name in ("response", "two_time_covariance"):
        if name in result:
            values = result[name].as_numpy().sel(species=moving, source_species=moving).values
            values = gathered(gathered(values, 2), 5)
            arrays[name] = where_defined(values, description, is_collapsed)
    return arrays


def where_defined(values, description, is_collapsed=False):
    """Clear a two-time array before each source time, and for sources where their species cannot be."""
    has_begun = np.greater_equal.outer(description.sample_ticks[: len(values)], description.response_from)
    values = np.where(has_begun[:, None, None, : values.shape[3], None, None], values, 0)
    if is_collapsed:
        return values
    layout = Layout(description)
    return np.where([layout.room(index) > 0 for index in description.moving], values, 0)
