import numpy as np
import pytest
from scipy.special import erf
from support import CLOSURES, assert_same, assert_samples_agree, binding, error, ring

from rdsbr import Grid, InputError, Model, simulate

STIFF = Model(
    {"E": {"initial": 3}, "S": {"initial": 10}, "ES": {}, "P": {}},
    ["E + S <-> ES @ 1e5, 1e6", "ES -> E + P @ 1"],
    run={"t_end": 5, "samples": 6},
)


def test_mass_action_follows_its_exact_solution():
    result = simulate(Model({"A": {"initial": 3}}, ["2 A -> 0 @ 0.5"], volume=2), method="mak", t_end=4)
    np.testing.assert_allclose(result.mean_count[:, 0], 2 * 3 / (1 + 3 * result.time), rtol=1e-6)


@pytest.mark.parametrize("method", [name for name in CLOSURES if name not in ("mak", "lna")])
def test_corrections_are_right_to_leading_order(method):
    """Each has the k^2 term of the mean, so with weak binding it removes most of mak's error."""
    model = binding(tol=1e-8).with_parameters({"k": 0.05})
    exact, plain, closed = (simulate(model, method=name) for name in ("cme", "mak", method))
    assert error(closed.mean_count, exact.mean_count) < 0.1 * error(plain.mean_count, exact.mean_count)


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair", "lna"])
def test_variances_are_right_to_leading_order(method):
    """These have the mixed responses that carry A + B -> C into the variances."""
    model = binding(tol=1e-8).with_parameters({"k": 0.05})
    exact, closed = (r.variance - r.mean_count for r in (simulate(model, method=name) for name in ("cme", method)))
    assert abs(closed - exact).max() < 0.1 * abs(exact).max()


@pytest.mark.parametrize("method", CLOSURES)
def test_euler_converges_to_the_default_scheme_at_first_order(method):
    model = binding(t_end=0.4).with_parameters({"k": 1})
    limit = simulate(model, method=method, tol=1e-7).mean_count
    coarse, fine = (
        error(simulate(model, method=method, scheme="euler", dt=dt).mean_count, limit) for dt in (0.004, 0.002)
    )
    assert coarse / fine == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("method", ["kirkwood", "pair", "br", "one-loop", "lna", "emre"])
def test_windows_agree_with_the_flat_network(method):
    model = ring(7).with_parameters({"k": 1})
    spatial, flat = simulate(model, method=method), simulate(model.flatten(), method=method)
    for name in ("mean_count", "variance"):
        assert error(spatial[name], flat[name].values.reshape(3, 7, 3).swapaxes(1, 2)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [*CLOSURES, "cme"])
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("4 * (t < 5)", 20),
        ("1e6 * (abs(t - 3.3337) < 1e-6)", 2),
        ("3 * (t % 2 < 0.5)", 7.5),
        ("300 * exp(-((t - 6.123) / 0.01)**2)", 3 * np.sqrt(np.pi) * erf(300)),
        ("1 + sin(t)", 11 - np.cos(10)),
    ],
)
def test_pulses_are_never_stepped_over(method, rate, total):
    result = simulate(Model({"A": {}}, [f"0 -> A @ {rate}"]), method=method, t_end=10, samples=2)
    assert result.mean_count[-1, 0] == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize("method", ["sbr-m", "pair", "mak", "cme"])
def test_a_switch_may_come_at_another_time_in_each_compartment(method):
    model = Model({"A": {}}, ["0 -> A @ 0.5 * (t < x)"], grid=Grid([3]))
    np.testing.assert_allclose(
        simulate(model, method=method, t_end=2, samples=2).mean_count[-1, 0], [0.25, 0.75, 1], rtol=1e-5
    )


def test_a_binding_rate_that_depends_on_time():
    model = Model(
        {"A": {"initial": 1}, "B": {"initial": 2}},
        ["0 -> A @ 1", "A + B -> 0 @ (t > 0.5) * (1 + sin(3 * t)) / 2"],
        run={"t_end": 2, "samples": 5},
    )
    exact = simulate(model, method="cme")
    assert_samples_agree(model, exact, runs=200_000)
    errors = {
        name: error(simulate(model, method=name).mean_count, exact.mean_count) for name in ("sbr-m", "pair", "mak")
    }
    assert errors["sbr-m"] < errors["pair"] < errors["mak"] / 4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mak", "kirkwood", "pair", "lna", "emre"])
def test_stiff_networks_take_few_steps(method):
    result = simulate(STIFF, method=method)
    assert result.steps < 2000  # an explicit method would need ten million
    softer = Model(STIFF.species, ["E + S <-> ES @ 1e3, 1e4", "ES -> E + P @ 1"], run=STIFF.run)
    assert error(result.mean_count, simulate(softer, method=method).mean_count) < 1e-3


def test_stiff_chemistry_on_a_grid():
    species = {name: {"initial": value, "diffusion": 1} for name, value in {"E": 3, "S": 10, "ES": 0, "P": 0}.items()}
    model = Model(species, ["E + S <-> ES @ 1e3, 1e4", "ES -> E + P @ 1"], grid=Grid([200]), run=STIFF.run)
    result = simulate(model, method="mak")
    assert result.steps < 1000
    assert error(result.mean_count.mean("x"), simulate(STIFF, method="mak").mean_count) < 2e-3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "sbr-s"}, "sbr-m"),
        ({"method": "normal"}, "pair"),
        ({"method": "ssa", "response_from": 0}, "cme"),
        ({"method": "cme", "scheme": "euler", "dt": 0.1}, "sbr-m"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(options, named):
    with pytest.raises(InputError, match=f"--method {named}"):
        simulate(ring(), **options)


def test_well_mixed_keeps_the_volume_and_averages_the_rates():
    species = {"A": {"initial": "2 * (x < 1)", "diffusion": 1}}
    spatial = Model(species, ["0 -> A @ 4 * (x < 0.5) * (t < 0.5)", "2 A -> 0 @ 0.7"], grid=Grid([4], spacing=0.5))
    mixed = Model({"A": {"initial": 1}}, ["0 -> A @ t < 0.5", "2 A -> 0 @ 0.7"], volume=2)
    assert_same(simulate(spatial, t_end=1, well_mixed=True), simulate(mixed, t_end=1))
