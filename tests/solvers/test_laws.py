"""Rates that name species."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from scipy.stats import poisson
from support import assert_same, assert_samples_agree, error

from rdsbr import Grid, InputError, Model, RunError, simulate

AVERAGING = ("pair", "kirkwood", "sbr-m")


def enzyme(grid=None, scale=1, **run):
    supply = "(2 + sin(x))" if grid else "2"
    return Model(
        {"S": {"initial": scale, "diffusion": 1}, "P": {"diffusion": 0.5}},
        {"make": f"0 -> S @ {supply} * K", "digest": "S -> P @ 4 * K / (K + S)", "decay": "P -> 0 @ 1"},
        parameters={"K": scale},
        grid=grid,
        run={"t_end": 2, "samples": 5} | run,
    )


def test_the_master_equation_reaches_the_stationary_state_of_detailed_balance():
    result = simulate(enzyme(), method="cme", t_end=80, samples=2).sel(species="S").isel(time=-1)
    counts = np.arange(200)
    weights = (counts + 1) * 0.5**counts  # p(n) / p(n - 1) = 2 (1 + n) / 4 n
    mean = weights @ counts / weights.sum()
    assert result.mean_count == pytest.approx(mean, rel=1e-4)
    assert result.variance == pytest.approx(weights @ (counts - mean) ** 2 / weights.sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "guided"])
@pytest.mark.parametrize(
    "reactions",
    [
        ["0 -> A @ 6 / (1 + B^2)", "A -> B @ 3 / (1 + A)", "B -> 0 @ 1"],
        ["0 -> A @ 4 * hill(1 + t, B + 1, 3)", "4 A -> B @ 0.2", "B -> 0 @ 1 + (A > 2)"],
    ],
    ids=["saturating", "timed, rough and of fourth order"],
)
def test_sampling_is_exact(method, reactions):
    model = Model({"A": {"initial": 2}, "B": {"count": 1}}, reactions, run={"t_end": 2, "samples": 4})
    exact = simulate(model, method="cme")
    sampled = assert_samples_agree(model, exact, method=method)
    assert error(sampled.variance, exact.variance) < 0.04


@pytest.mark.parametrize("method", AVERAGING)
def test_closures_mend_most_of_the_error_of_the_rate_equations(method):
    exact, closed, smooth = (simulate(enzyme(), method=one) for one in ("cme", method, "mak"))
    assert error(smooth.mean_count, exact.mean_count) > 0.2
    assert error(closed.mean_count, exact.mean_count) < 0.015
    assert error(closed.variance, exact.variance) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("method", [*AVERAGING, "guided"])
def test_on_a_grid_against_ssa(method):
    model = enzyme(Grid([6]))
    truth = simulate(model, method="ssa", runs=40_000, seed=3)
    result = simulate(model, method=method, **({"runs": 4000, "seed": 1} if method == "guided" else {}))
    assert error(result.mean_count, truth.mean_count) < 0.015
    assert error(result.variance, truth.variance) < 0.06
    assert "Saturating law: 'digest'" in result.warnings


@settings(max_examples=15)
@given(st.floats(0.05, 300), st.floats(0.5, 2), st.sampled_from(AVERAGING))
def test_a_readout_of_a_poisson_count_is_exact(mean, ratio, method):
    model = Model({"P": {"initial": mean}, "M": {}}, ["0 -> M @ hill(P, K, 5)"], parameters={"K": ratio * mean})
    counts = np.arange(1000)
    exact = poisson.pmf(counts, mean) @ (counts**5.0 / (counts**5.0 + (ratio * mean) ** 5))
    found = simulate(model, method=method, t_end=1, samples=2).mean_count.sel(species="M")[-1]
    assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e6, 1e20])
@pytest.mark.parametrize("method", AVERAGING)
def test_many_molecules_follow_the_linear_noise_approximation(method, scale):
    for grid in (None, Grid([4])):
        closed, linear = (simulate(enzyme(grid, scale), method=one) for one in (method, "lna"))
        assert error(closed.mean_count, linear.mean_count) < 1e-3
        assert error(closed.variance, linear.variance) < (0.05 if method == "sbr-m" else 1e-3)
        assert "Saturating" not in closed.warnings


def test_units_give_the_integrated_michaelis_menten_law():
    def model(rate):
        parameters = {"Vmax": "2 uM/s", "Km": "3 uM"}
        return Model({"S": {"initial": "6 uM"}}, [f"S -> 0 @ {rate}"], parameters=parameters, volume="2 fL")

    result = simulate(model("Vmax / (Km + S)"), method="mak", t_end="3 s", samples=2)
    assert result.mean_count[-1] / result.mean_count[0] == pytest.approx(lambertw(2).real / 2)
    for rate, message in {
        "Vmax / (1 + S)": "unit",
        "Vmax * hill(S, Km, 2)": "unit",
        "hill(S, 3, 2) / s": "unit",
    }.items():
        with pytest.raises(InputError, match=f"reaction.*{message}"):
            simulate(model(rate), t_end="1 s")


@pytest.mark.parametrize("method", ["pair", "lna", "mak"])
def test_a_grid_equals_its_flattened_network(method):
    model = enzyme(Grid([3], 0.5))
    on_grid, flat = (simulate(one, method=method, tol=1e-7) for one in (model, model.flatten()))
    for name in ("mean_count", "variance"):
        np.testing.assert_allclose(
            on_grid[name].transpose("time", "x", ...).values.reshape(5, -1), flat[name], atol=1e-5
        )


def test_regions_agree_and_a_collapsed_grid_keeps_its_densities():
    model = enzyme(Grid([8], 3))
    assert_same(simulate(model, method="sbr-m", regions=3), simulate(model, method="sbr-m", regions=1))
    even = Model({"S": {"initial": 2}}, ["S -> 0 @ 4 / (1 + S)"], grid=Grid([8], 3), run={"t_end": 1})
    totals = (simulate(even, method="mak", well_mixed=flag).total_mean for flag in (True, False))
    np.testing.assert_allclose(*totals, rtol=1e-5)


@pytest.mark.parametrize("method", ["pair", "sbr-m", "br"])
def test_a_plain_factor_is_a_catalyst(method):
    species = {"A": {"initial": 3}, "C": {"initial": 2}}
    written = (Model(species, [text, "C -> 0 @ 1"], volume=2) for text in ("A -> 0 @ 2 * C", "A + C -> C @ 2"))
    assert_same(*(simulate(model, method=method, t_end=1) for model in written))


def test_info_prints_propensities_and_a_repeated_reactant_is_doubted(cli, write):
    text = 'species.A.initial = 2\nreactions.decay = "A -> 0 @ 3 * A"\nrun.t_end = 1'
    status, output, messages = cli("info", write(text))
    assert status == 0
    assert "3 * A" in output
    assert "Repeated reactant" in output + messages


@pytest.mark.parametrize("method", ["auto", "ssa", "guided", "cme", "mak", "lna", *AVERAGING])
def test_a_negative_propensity_names_its_reaction(method):
    model = Model({"A": {}, "B": {"count": 1}}, {"grow": "0 -> A @ 20", "make": "0 -> B @ 5 - A"})
    with pytest.raises(RunError, match="reaction 'make' is negative"):
        simulate(model, method=method, t_end=1, runs=20)


def test_methods_of_mass_action_say_so():
    with pytest.raises(InputError, match="'br' is for mass action.*'digest'"):
        simulate(enzyme(), method="br")


def test_long_steps_do_not_jump_over_a_pole():
    """The removal saturates within 1e-6 of zero, and beyond its pole it would go on for ever."""
    model = Model({"A": {"initial": 1}, "B": {}}, ["A -> B @ 1 / (1e-6 + A)", "0 -> A @ 0.01"])
    result = simulate(model, method="mak", t_end=50, samples=2)
    assert result.mean_count[-1].values == pytest.approx([0, 1.5], abs=1e-6)


@pytest.mark.slow
def test_a_long_stiff_chain_against_an_independent_integration():
    size = 450
    species = {f"S{a}": {"initial": 5.0 * (a % 7 == 0)} for a in range(size)}
    speeds = 10.0 ** (np.arange(size) % 5)
    reactions = [f"S{a} -> S{(a + 1) % size} @ {speeds[a]} / (2 + S{a})" for a in range(size)]
    result = simulate(Model(species, reactions), method="mak", t_end=2, samples=2)

    def slope(_, counts):
        flux = speeds * counts / (2 + counts)
        return np.roll(flux, 1) - flux

    exact = solve_ivp(slope, (0, 2), result.mean_count[0].values, "LSODA", rtol=1e-8, atol=1e-9).y[:, -1]
    np.testing.assert_allclose(result.mean_count[-1], exact, atol=1e-5)
