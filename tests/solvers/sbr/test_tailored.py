"""The kernels that are compiled for a network, against the general ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.sparse import random_array
from support import any_network, assert_same, binding, digestion, ring

from rdsbr import Graph, Grid, simulate
from rdsbr.solvers.sbr import problem, tailored


def both(model, **options):
    """In double precision, unless a tolerance is given."""
    results = []
    for repaid in (0, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            calls = []
            advance = tailored.TailoredPass.advance
            patch.setattr(problem, "_REPAID", repaid)
            patch.setattr(tailored.TailoredPass, "advance", lambda *args: calls.append(advance(*args)))  # noqa: B023
            results.append(simulate(model, **{"method": "sbr-m", "tol": 9e-6, "radius": 2} | options))
            assert bool(calls) == (repaid == 0)
    return results


HALF = random_array((14, 14), density=0.4, rng=3).tolil()
HALF.setdiag(0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (binding(Grid([4, 3, 3], mask="x + y > 2"), t_end=0.3), {"regions": 2}),
        (binding(Graph(HALF + HALF.T, positions=np.arange(14)[:, None]), t_end=0.1), {"radius": 1}),
        (digestion(), {}),
        (ring(), {"response_from": 0.2}),
    ],
    ids=["masked", "many links", "laws and events", "responses"],
)
def test_it_gives_what_the_general_kernel_gives(model, options):
    special, general = both(model, **options)
    assert_same(special, general, 1e-9)
    for name in ("steps", "nodes", "error_window", "error_thinning"):
        assert special.attrs[name] == pytest.approx(general.attrs[name], rel=1e-6)


def test_in_single_precision():
    assert_same(*both(binding(Grid([8, 6])), tol=1e-3), 2e-6)


@settings(max_examples=12)
@given(any_network(4))
def test_on_any_network(model):
    assert_same(*both(model, t_end=0.1, samples=2), 1e-9)
