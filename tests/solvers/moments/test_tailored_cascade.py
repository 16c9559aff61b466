"""The closures without memory, with kernels that are compiled for the network and with the general ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from support import any_network, assert_same, binding, digestion, ring

from rdsbr import Graph, Grid, Model, simulate
from rdsbr.solvers.moments.sizing import Sizing


def assert_both_agree(model, **options):
    results = []
    for tailors in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Sizing, "tailors", lambda sizing, wanted=tailors: wanted and sizing.job.given)
            results.append(simulate(model, **{"method": "kirkwood", "radius": 1} | options))
    assert_same(*results, 1e-9)
    assert results[0].error_window == pytest.approx(results[1].error_window, rel=1e-6)


FIVE = Model(
    {"A": {"scatter": 30, "diffusion": 1}, "B": {"count": 1}} | {name: {"diffusion": 0.3} for name in "CDE"},
    ["A + B <-> C @ 1, 1", "2 A -> D @ 0.2 * (x > 2)", "A + C + D -> E @ 1", "E -> 2 A @ 1 + t"],
    grid=Grid([7, 5], mask="x + y > 2"),
    run={"t_end": 0.5, "samples": 3},
)
STAR = np.pad(np.ones((1, 300)), ((0, 300), (1, 0)))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (FIVE, {}),
        (digestion(), {"method": "pair"}),
        (ring(), {"method": "emre", "response_from": 0.2}),
        (binding(Grid([12, 12])), {"method": "mak"}),
        (binding(Graph(0.01 * (STAR + STAR.T), positions=np.arange(301)[:, None]), t_end=0.1), {"radius": 0}),
    ],
    ids=["scattered, third order", "laws and events", "responses", "means alone", "too many links"],
)
def test_they_agree(model, options):
    assert_both_agree(model, **options)


@settings(max_examples=6)
@given(any_network(9))
def test_on_any_network(model):
    assert_both_agree(model, t_end=0.05, samples=2)
