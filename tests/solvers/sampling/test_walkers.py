"""The fast path for hops is exact."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_samples_agree, error, planned, ring

from rdsbr import Grid, Model, simulate
from rdsbr.solvers.sampling import runs
from rdsbr.solvers.sampling.cost_model import SamplingCostModel

REACTIONS = ["A + B -> 0", "2 A -> B", "2 A + B -> A", "A + B -> 2 B", "B -> 2 A", "A -> B", "0 -> A", "B -> 0"]
RATES = ["2", "1.5 * (x > 1)", "1 + sin(9 * t)"]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.sampled_from(REACTIONS), st.sampled_from(RATES)), min_size=1, max_size=3),
    st.sampled_from(["A", "B", "AB"]),
    st.sampled_from(["ssa", "guided"]),
)
def test_walkers_agree_with_the_master_equation(walking, reactions, walkers, method):
    species = {"A": {"scatter": 3, "diffusion": "1 + 2 * x"}, "B": {"count": "x < 1", "diffusion": 2}}
    written = [f"{reaction} @ {rate}" for reaction, rate in reactions]
    model = Model(species, written, grid=Grid([3]), run={"t_end": 0.3, "samples": 3, "tol": 0.1})
    exact = simulate(model, method="cme")
    walking(*walkers)
    sampled = assert_samples_agree(model, exact, runs=8000, method=method)
    assert error(sampled.variance, exact.variance) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("limit", [runs.MAX_WALKERS, 200])
def test_walkers_may_outgrow_their_lists(walking, monkeypatch, limit):
    """Beyond the limit, a batch goes on without walkers. A Yule process has the variance n e^t (e^t - 1)."""
    monkeypatch.setattr(runs, "MAX_WALKERS", limit)
    walking("A")
    model = Model({"A": {"scatter": 5, "diffusion": 1}}, ["A -> 2 A @ 1"], grid=Grid([4]))
    result = simulate(model, method="ssa", t_end=4, samples=2, runs=2000, seed=1).isel(time=-1, total=0)
    assert abs(result.total_mean - 5 * np.exp(4)) < 4 * result.total_standard_error
    assert result.total_variance == pytest.approx(5 * np.exp(4) * np.expm1(4), rel=0.15)


def test_species_walk_where_hops_dominate():
    def walkers(diffusion):
        return SamplingCostModel(*planned(ring(500, diffusion=diffusion), "ssa")).walker_choice.species[:3].tolist()

    assert walkers(1) == [False] * 3
    assert walkers(200) == [True] * 3
