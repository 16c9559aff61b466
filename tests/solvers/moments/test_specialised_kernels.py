"""The closures without memory, with kernels that are compiled for the network and with the general ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from specialisation import kernels
from support import any_network, assert_same, binding, digestion, ring

from rdsbr import Graph, Grid, Model, simulate

OF_SITES = {"react_with_scratch"}
OF_HIERARCHY = OF_SITES | {"pair_rhs", "coarsen_matrix", "local_correlations"}


def assert_both_agree(model, **options):
    """Return which specialised kernels ran."""
    options = {"method": "kirkwood", "radius": 1} | options
    with kernels(specialised=True) as usage:
        special = simulate(model, **options)
    with kernels(specialised=False) as general_usage:
        general = simulate(model, **options)
    assert not general_usage.ran
    assert_same(special, general, 1e-9)
    assert special.error_window == pytest.approx(general.error_window, rel=1e-6)
    return usage


FIVE = Model(
    {"A": {"scatter": 30, "diffusion": 1}, "B": {"count": 1}} | {name: {"diffusion": 0.3} for name in "CDE"},
    ["A + B <-> C @ 1, 1", "2 A -> D @ 0.2 * (x > 2)", "A + C + D -> E @ 1", "E -> 2 A @ 1 + t"],
    grid=Grid([7, 5], mask="x + y > 2"),
    run={"t_end": 0.5, "samples": 3},
)
STAR = np.pad(np.ones((1, 300)), ((0, 300), (1, 0)))


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (FIVE, {}, OF_HIERARCHY | {"linearised_rhs", "sum_levels", "estimate_spectral_radius"}),
        (digestion(), {"method": "pair"}, OF_HIERARCHY),
        (ring(), {"method": "emre", "response_from": 0.2}, OF_HIERARCHY | {"linearised_rhs"}),
        (binding(Grid([12, 12])), {"method": "mak"}, OF_SITES | {"estimate_spectral_radius"}),
    ],
    ids=["scattered, third order", "laws and events", "responses", "means alone"],
)
def test_they_agree(model, options, expected):
    usage = assert_both_agree(model, **options)
    assert usage.ran >= expected
    assert not usage.declined


def test_kernels_that_would_unroll_too_many_links_stay_general():
    model = binding(Graph(0.01 * (STAR + STAR.T), positions=np.arange(301)[:, None]), t_end=0.1)
    usage = assert_both_agree(model, radius=0)
    assert "react_with_scratch" in usage.declined
    assert "local_correlations" in usage.ran


@pytest.mark.slow
@settings(max_examples=6)
@given(any_network(9))
def test_on_any_network(model):
    usage = assert_both_agree(model, t_end=0.05, samples=2)
    assert usage.ran >= OF_SITES
    assert not usage.declined
