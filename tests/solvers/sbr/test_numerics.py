"""These tests check SBR's order, tolerance and limits, against exact results and converged solves."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import assert_same, assert_samples_agree, binding, error, ring

from rdsbr import Grid, InputError, Model, RunError, simulate
from rdsbr.solvers.sbr import driver, stepping

simulate = partial(simulate, method="sbr-m")  # A test may name another method.


@pytest.fixture
def unthinned(monkeypatch):
    """Return a function that turns off the thinning of the history."""
    return lambda: monkeypatch.setattr(driver, "THINNING_SHARE", 0.0)


def test_steps_are_third_order(monkeypatch, unthinned):
    """The reference is Euler's scheme, extrapolated twice to zero step."""
    model = binding(t_end=0.5, samples=2)
    coarse, middle, fine = (simulate(model, scheme="euler", dt=0.5 / n).mean_count[-1].values for n in (150, 300, 600))
    limit = (8 * fine - 6 * middle + coarse) / 3
    unthinned()
    errors = []
    for steps in (40, 80):

        def fixed(self, state, errors, fastest_rate, size=0.5 / steps):
            state.dt_next = size
            return True

        monkeypatch.setattr(stepping.AdamsController, "accepts", fixed)
        errors.append(abs(simulate(model).mean_count[-1].values - limit).max())
    assert np.log2(errors[0] / errors[1]) > 2.8
    assert errors[1] < 2e-5


@pytest.mark.parametrize("tol", [1e-3, 1e-4])
def test_the_tolerance_holds_and_the_estimates_are_fair(tol):
    result, truth = simulate(ring(12), tol=tol), simulate(ring(12), tol=1e-6, radius=6)
    actual = error(result.mean_count, truth.mean_count)
    estimate = result.error_steps + result.error_thinning + result.error_window
    assert actual < tol
    assert actual / 2 < estimate < 2 * tol


def test_the_radius_follows_a_long_memory():
    model = Model({"A": {"initial": 2, "diffusion": 1}}, ["2 A -> 0 @ 1"], grid=Grid([40], boundary="periodic"))
    automatic, whole, narrow = (simulate(model, t_end=20, samples=5, radius=radius) for radius in (None, 20, 2))
    assert 5 < automatic.radius < 20
    assert error(automatic.mean_count, whole.mean_count) < 1e-3
    assert 1e-2 < error(narrow.mean_count, whole.mean_count) < narrow.error_window
    assert "Window limit" in narrow.warnings


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair", "lna", "emre"])
def test_diffusion_and_decay_from_exact_counts_are_multinomial(method):
    start = np.array([6.0, 0, 0, 3, 0])
    model = Model({"A": {"count": start, "diffusion": 0.7}}, ["A -> 0 @ 0.4"], grid=Grid([5], boundary="absorbing"))
    generator = 0.7 * (np.eye(5, k=1) + np.eye(5, k=-1) - np.diag([3, 2, 2, 2, 3])) - 0.4 * np.eye(5)
    result, chance = simulate(model, method=method, t_end=1.5, samples=2, tol=1e-6), expm(1.5 * generator)
    np.testing.assert_allclose(result.mean_count[-1, 0], chance @ start, rtol=1e-5)
    np.testing.assert_allclose(result.variance[-1, 0], (chance * (1 - chance)) @ start, rtol=1e-5)


@pytest.mark.parametrize("method", ["sbr-m", "sbr-s", "kirkwood", "pair", "lna", "normal", "cme"])
def test_birth_and_death_is_exact(method):
    result = simulate(Model({"X": {"count": 5}}, ["X -> 2 X @ 1", "X -> 0 @ 1.5"]), method=method, t_end=3, samples=4)
    survival = np.exp(-0.5 * result.time.values)
    np.testing.assert_allclose(result.mean_count[:, 0], 5 * survival, rtol=2e-5)
    np.testing.assert_allclose(result.variance[:, 0], 25 * survival * (1 - survival), rtol=5e-5, atol=1e-12)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.floats(0.1, 5), st.floats(0, 2), st.floats(0, 2), st.integers(1, 7), st.sampled_from(["periodic", "reflecting"])
)
def test_conserved_totals_hold_to_round_off(on, off, diffusion, size, boundary):
    species = {"A": {"initial": "1 + x", "diffusion": diffusion}, "B": {"initial": 2, "diffusion": 0.3}, "C": {}}
    model = Model(species, [f"A + B <-> C @ {on}, {off}"], grid=Grid([size, 2], boundary=boundary))
    for method in ("sbr-m", "kirkwood", "pair"):
        a, b, c = simulate(model, method=method, t_end=0.3, samples=3, radius=1).mean_count.sum(["x", "y"]).values.T
        np.testing.assert_allclose(a + c, a[0], rtol=1e-12)
        np.testing.assert_allclose(b + c, b[0], rtol=1e-12)


def test_poisson_equilibrium_stays():
    species = {name: {"initial": value, "diffusion": 0.5 * value} for name, value in {"A": 1, "B": 2, "C": 3}.items()}
    result = simulate(Model(species, ["A + B <-> C @ 3, 2"], grid=Grid([4, 3])), t_end=1, samples=3)
    expected = np.broadcast_to(np.array([1.0, 2, 3])[:, None, None], result.mean_count.shape)
    np.testing.assert_allclose(result.mean_count, expected, rtol=1e-12)
    np.testing.assert_allclose(result.variance, expected, rtol=1e-12)


def test_without_diffusion_each_compartment_is_well_mixed():
    def model(initial, grid=None):
        return Model(
            {"A": {"initial": initial}}, ["2 A -> A @ 1", "0 -> A @ 1"], grid=grid, run={"t_end": 1, "tol": 1e-7}
        )

    spatial = simulate(model("1 + 2 * x", Grid([3])))
    for x in range(3):
        assert_same(spatial.isel(x=x), simulate(model(2 + 2 * x)), 1e-6)


def test_the_flat_network_gives_the_same():
    model = binding(Grid([3], spacing=0.8, boundary="absorbing"), t_end=0.5, tol=1e-6)
    spatial, flat = simulate(model, self_energy="full", radius=3), simulate(model.flatten(), tol=1e-6)
    for name in ("mean_count", "variance"):
        np.testing.assert_allclose(flat[name].values.reshape(3, 3, 3).swapaxes(1, 2), spatial[name], rtol=1e-5)
    assert flat.species.values[:4].tolist() == ["A_0", "B_0", "C_0", "A_1"]


def test_sbr_agrees_with_sampling_where_mass_action_does_not():
    model = ring(8)
    result = simulate(model)
    sampled = assert_samples_agree(model, result, runs=100_000, slack=0.002)
    assert error(result.variance, sampled.variance) < 0.015
    mass_action = simulate(model, method="mak")
    assert error(mass_action.mean_count, sampled.mean_count) > 5 * error(result.mean_count, sampled.mean_count)


@pytest.mark.parametrize(
    ("species", "reactions", "t_end"),
    [
        ({"X": 120, "Y": 200}, ["0 <-> X @ 100, 1", "X -> Y @ 2.1", "2 X + Y -> 3 X @ 1e-4"], 18),
        ({"A": 1, "B": 1}, ["0 -> A @ 2 * (1 + sin(5 * t))", "0 <-> B @ 2, 0.2", "A + B -> 0 @ 1"], 5),
    ],
    ids=["oscillator", "periodic rate"],
)
def test_thinning_keeps_within_the_tolerance(species, reactions, t_end, unthinned):
    model = Model(
        {name: {"initial": value} for name, value in species.items()}, reactions, run={"t_end": t_end, "tol": 1e-4}
    )
    thinned = simulate(model)
    unthinned()
    whole = simulate(model)
    assert thinned.nodes < whole.nodes / 2
    assert error(thinned.mean_count, whole.mean_count) < 1e-4


def test_history_stays_bounded_in_a_long_run():
    short, long = (simulate(ring(), t_end=t_end) for t_end in (2, 20))
    assert long.nodes <= short.nodes + 8
    assert long.steps < 10 * short.steps


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sbr-m", "kirkwood", "pair", "mak"])
def test_a_blow_up_stops_and_keeps_the_finished_times(method):
    with pytest.raises(RunError, match=r"diverges at t = ") as caught:
        simulate(Model({"A": {"initial": 50}}, ["2 A -> 3 A @ 0.02"]), method=method, t_end=2, samples=11)
    partial = caught.value.partial
    assert 0.5 < partial.time[-1] <= 1
    assert not partial.complete
    assert np.isfinite(partial.mean_count).all()


def test_a_negative_mean_stops_the_run():
    with pytest.raises(RunError, match="'A' became negative.*guided"):
        simulate(Model({"A": {"initial": 4 / 3}}, ["0 <-> A @ 1, 1", "2 A <-> A @ 1, 1"]), method="normal", t_end=4)


def test_a_run_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match=r"needs about .* MB.*limit is 20 MB.*--radius"):
        simulate(binding(Grid([64, 64])), max_memory="20MB")
    with pytest.raises(InputError, match=r"even with the smallest windows.* GB"):
        simulate(binding(Grid([5000, 5000])), max_memory="50GB")


def test_a_blow_up_whose_steps_are_all_accepted_stops_too():
    model = Model({"A": {"initial": 2}}, ["3 A -> 4 A @ 1"])
    with pytest.raises(RunError, match="diverges"):
        simulate(model, method="sbr-m", t_end=10, samples=3, tol=0.01)
