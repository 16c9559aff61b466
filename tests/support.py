"""Models and measures that many tests use."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from rdsbr import Grid, Model, simulate
from rdsbr.workflows.planning import plan
from rdsbr.workflows.request import read_request

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "reference").is_dir(), reason="the reference data in ../shared is absent"
)
CLOSURES = ("mak", "one-loop", "br", "sbr-s", "sbr-m", "kirkwood", "pair", "lna", "emre", "normal")

BINDING_FILE = """
[parameters]
k = 3

[species]
A = { initial = "1 + 0.5 * (x < 2)", diffusion = 1 }
B = { initial = 2, diffusion = 0.5 }
C = {}

[reactions]
make = "0 <-> A @ 2, 1"
bind = "A + B <-> C @ k, 0.5"

[grid]
shape = [6]

[run]
t_end = 1
samples = 3
"""


def binding(grid=None, diffusion=1, **run):
    """A + B -> C with sources, uneven along x if there is a grid."""
    uneven = "(1 + 0.5 * sin(x))" if grid else "1"
    species = {
        name: {"initial": value, "diffusion": diffusion} for name, value in {"A": uneven, "B": 2, "C": 0.5}.items()
    }
    reactions = [f"0 <-> A @ 3 * {uneven}, 2", "0 <-> B @ 2, 1", "A + B -> C @ k", "C -> 0 @ 1"]
    return Model(species, reactions, parameters={"k": 3}, grid=grid, run={"t_end": 1, "samples": 3} | run)


def ring(size=6, **keywords):
    return binding(Grid([size], boundary="periodic"), **keywords)


def digestion():
    """A saturating law and two events, on a line."""
    events = {"wash": {"at": 0.2, "set": {"P": 0}}, "dose": {"at": 0.6, "add": {"S": "2 * (x < 3)"}}}
    species = {"S": {"initial": "2 + sin(x)", "diffusion": 1}, "P": {"diffusion": 1}}
    return Model(
        species, ["S -> P @ (3 + x) / (1 + S)"], events=events, grid=Grid([20]), run={"t_end": 1, "samples": 3}
    )


def planned(model, method, **options):
    """Return the problem and the settings that the method's solver would be given."""
    request = read_request(model, options | {"method": method})
    return request.problem, plan(request, method)


def error(values, truth):
    """The mean absolute difference after time 0 over the mean of `truth`, for the worst species."""
    values, truth = np.asarray(values)[1:], np.asarray(truth)[1:]
    others = (0, *range(2, truth.ndim))
    return (np.nanmean(abs(values - truth), others) / np.maximum(np.nanmean(truth, others), 1e-300)).max()


def assert_same(first, second, tolerance=1e-8):
    for name in ("mean_count", "variance"):
        np.testing.assert_allclose(first[name], second[name], rtol=tolerance, atol=tolerance)


def assert_samples_agree(model, exact, runs=20_000, slack=0.0, method="ssa"):
    """Sampled means lie within five standard errors of `exact`, plus a relative slack."""
    sampled = simulate(model, method=method, runs=runs, seed=7)
    allowed = (
        5 * np.sqrt(np.maximum(sampled.variance.values, exact.variance.values) / runs) + slack * exact.mean_count.values
    )
    assert np.nanmax(abs(sampled.mean_count.values - exact.mean_count.values) - allowed) <= 1e-9
    return sampled


@st.composite
def any_network(draw, size):
    """On a line, with reactions of up to third order."""
    side = st.lists(st.sampled_from("ABC"), max_size=3).map(lambda names: " + ".join(names) or "0")
    sides = draw(st.lists(st.tuples(side, side), min_size=1, max_size=4))
    species = {"A": {"initial": "1 + x / 9", "diffusion": 1}, "B": {"count": 1, "diffusion": 0.3}, "C": {"initial": 1}}
    return Model(species, [f"{left} -> {right} @ 0.3" for left, right in sides], grid=Grid([size]))
