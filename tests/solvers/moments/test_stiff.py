"""Small, very stiff networks, which LSODA and BDF integrate."""

import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from rdsbr import Grid, Model, simulate


@settings(max_examples=12)
@given(st.integers(8, 20), st.integers(2, 9), st.floats(0.01, 2), st.sampled_from(["mak", "kirkwood"]))
def test_a_very_stiff_network_follows_its_slow_limit(ligand, speed, recycling, method):
    """A receptor R binds at once, so that C and I obey linear equations."""
    species = {"L": {"count": 2 * 10.0**ligand}, "R": {"count": 7e4}, "C": {}, "I": {"count": 2.5e4}}
    reactions = [f"L + R -> C @ 1e{speed}", "C -> R @ 0.6", f"I -> R @ {recycling}", "C -> I @ 0.02"]
    result = simulate(Model(species, reactions), method=method, t_end=10, samples=2)
    slow = expm(10 * np.array([[-0.02, recycling], [0.02, -recycling]])) @ [7e4, 2.5e4]
    np.testing.assert_allclose(result.mean_count[-1, 2:], slow, rtol=2e-5)


def test_repeated_runs_give_their_work_arrays_back():
    model = Model({"A": {"initial": 1, "diffusion": 1}}, ["0 <-> A @ t % 1 < 0.5, 1"], grid=Grid([200]))
    simulate(model, method="mak", t_end=1, samples=2)
    tracemalloc.start()
    try:
        simulate(model, method="mak", t_end=5, samples=2)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 8 * 200**2  # each of the ten stretches has an array of this size


def test_a_variance_below_round_off_is_noted():
    model = Model({"A": {"count": 6e20}, "B": {}}, ["A -> B @ 5 / 6e20"], outputs={"both": "A + B"})
    result = simulate(model, t_end=1, samples=2)
    assert result.variance[-1, 1] == pytest.approx(5)
    assert "The variance of 'A', 'both' is below round-off" in result.notes
    assert not simulate(Model({"A": {"count": 6e20}}, ["A -> 0 @ 1"]), t_end=1).notes
