"""The kernels that are specialised to a network must give the results of the general ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.sparse import random_array
from specialisation import SBR_PASS, kernels
from support import any_network, assert_same, binding, digestion, ring

from rdsbr import Graph, Grid, Model, simulate

MEAN_KERNELS = {"final_corrector", "correct", "response_coefficients"}


def run_both(model, expected=MEAN_KERNELS | {SBR_PASS}, **options):
    """Return the specialised result and the general one, in double precision unless a tolerance is given."""
    options = {"method": "sbr-m", "tol": 9e-6, "radius": 2} | options
    with kernels(specialised=True) as usage:
        special = simulate(model, **options)
    with kernels(specialised=False) as general_usage:
        general = simulate(model, **options)
    assert usage.ran == expected
    assert not general_usage.ran
    return special, general


RANDOM_LINKS = random_array((14, 14), density=0.4, rng=3).tolil()
RANDOM_LINKS.setdiag(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (binding(Grid([4, 3, 3], mask="x + y > 2"), t_end=0.3), {"regions": 2}),
        (binding(Graph(RANDOM_LINKS + RANDOM_LINKS.T, positions=np.arange(14)[:, None]), t_end=0.1), {"radius": 1}),
        (digestion(), {"expected": {SBR_PASS}}),  # General laws keep the general kernels of the means.
        (ring(), {"response_from": 0.2}),
    ],
    ids=["masked", "many links", "laws and events", "responses"],
)
def test_specialised_kernels_match_the_general_ones(model, options):
    special, general = run_both(model, **options)
    assert_same(special, general, 1e-9)
    for name in ("steps", "nodes", "error_window", "error_thinning"):
        assert special.attrs[name] == pytest.approx(general.attrs[name], rel=1e-6)


def test_they_match_in_single_precision():
    assert_same(*run_both(binding(Grid([8, 6])), tol=1e-3), 2e-6)


@pytest.mark.slow
@settings(max_examples=12)
@given(any_network(4))
def test_they_match_on_any_network(model):
    assert_same(*run_both(model, t_end=0.1, samples=2), 1e-9)


MOBILE, IMMOBILE = {"initial": "1 + x / 9", "diffusion": 1}, {"initial": "1 + x / 9"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("species", "reactions"),
    [
        ({"A": MOBILE}, []),
        ({"A": IMMOBILE}, []),
        ({"A": MOBILE, "B": IMMOBILE}, ["A <-> B @ 1, 2"]),
        ({"A": IMMOBILE}, ["2 A -> 0 @ 0.1"]),
        ({"A": MOBILE, "B": IMMOBILE}, ["A + B -> A + B @ 1"]),
    ],
    ids=["diffusion alone", "nothing happens", "no correlations", "nothing moves", "pairs meet to no effect"],
)
def test_responses_of_networks_that_lack_some_kind_of_term(species, reactions):
    special, general = run_both(Model(species, reactions, grid=Grid([5])), t_end=0.2, samples=3, response_from=[0, 0.1])
    assert_same(special, general, 1e-9)
    for name in ("response", "two_time_covariance"):
        np.testing.assert_allclose(special[name].data.todense(), general[name].data.todense(), atol=1e-9)
