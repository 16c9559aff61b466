"""Outputs, totals and constant species follow a parameter that an event sets."""

import numpy as np
import pytest
from scipy.stats import poisson

from rdsbr import Grid, InputError, Model, simulate

METHODS = ["sbr-m", "kirkwood", "lna", "cme", "ssa", "guided"]


def run(model, method, **options):
    return simulate(
        model, method=method, **({"runs": 20_000, "seed": 1} if method in ("ssa", "guided") else {}) | options
    )


def tolerance(method):
    """For sampling, it is five standard errors of the least certain variance."""
    return 0.06 if method in ("ssa", "guided") else 3e-3


@pytest.mark.parametrize("well_mixed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_weights_follow_a_parameter(method, well_mixed):
    model = Model(
        {"A": {"initial": 1, "diffusion": 1}, "B": {"count": 1}},
        parameters={"k": 0, "gain": "2 * k"},
        outputs={"signal": "gain * A + B + k"},
        totals={"left": {"of": "k * A", "zone": "first"}},
        zones={"first": "x < 1"},
        events={"on": {"at": 1, "set": {"k": 1}}, "more": {"when": "t > 2", "add": {"k": 2}}},
        grid=Grid([2]),
        run={"t_end": 3, "samples": 4},
    )
    result = run(model, method, well_mixed=well_mixed)
    k = np.array([0, 1, 1, 3])
    means, variances = (result[name].to_pandas() for name in ("total_mean", "total_variance"))
    bound = {"rel": tolerance(method), "abs": 1e-9}
    assert means["signal"].values == pytest.approx(2 * (3 * k + 1), **bound)
    assert variances["signal"].values == pytest.approx(8 * k**2, **bound)
    assert means["left"].values == pytest.approx(k, **bound)
    assert variances["left"].values == pytest.approx(k**2, **bound)
    local = result.variance.sel(species="signal").values.reshape(4, -1).sum(axis=1)
    assert local == pytest.approx(8 * k**2, **bound)


def test_responses_errors_and_single_runs_of_an_output_follow_too():
    events = {"block": {"at": 0.5, "set": {"k": 3}}}
    model = Model({"A": {"count": 8}}, ["A -> 0 @ 1"], parameters={"k": 1}, outputs={"signal": "k * A"}, events=events)
    response = run(model, "lna", t_end=1, samples=2, response_from=[0]).response.sel(species="signal")
    assert response.values.ravel() == pytest.approx([1, 3 / np.e], rel=1e-4)
    model.reactions["pair"] = "2 A -> 0 @ 0.3"  # a linear network would leave guided no error but round-off
    sampled = run(model, "guided", t_end=1, samples=2, runs=500, trajectories=2).isel(time=-1)
    for name in ("trajectory", "standard_error"):
        np.testing.assert_allclose(sampled[name].sel(species="signal"), 3 * sampled[name].sel(species="A"))
    assert sampled.total_standard_error.sel(total="signal") == pytest.approx(3 * sampled.total_standard_error[0])


@pytest.mark.parametrize(
    ("ligand", "reaction", "amount", "rate"),
    [
        ({"initial": "dose"}, "L -> L + B @ 1", 10, 10),
        ({"initial": "dose * (x < 1)"}, "0 -> B @ 2 * L / (5 + L)", 5, 1),
        ({"count": "dose"}, "2 L -> 2 L + B @ 0.1", 10, 4),
        ({"place": {"count": "dose", "at": [1.5]}}, "L -> B @ 1", 5, 5),
    ],
)
@pytest.mark.parametrize("method", ["sbr-m", "mak"])
def test_a_constant_species_follows_a_parameter(method, ligand, reaction, amount, rate):
    model = Model(
        {"L": ligand | {"constant": True}, "B": {}, "C": {}},
        [reaction],
        parameters={"dose": 0},
        totals={"both": "L + B"},
        events={"start": {"at": 1, "set": {"dose": 5}}, "copy": {"at": 2, "set": {"C": "L"}}},
        grid=Grid([2]),
    )
    totals = run(model, method, t_end=4, samples=5).total_mean.to_pandas()
    assert totals["L"].values == pytest.approx([0] + [amount] * 4)
    assert totals["B"].values == pytest.approx(rate * np.array([0, 0, 1, 2, 3]), abs=1e-6)
    assert totals["both"].values == pytest.approx((totals["L"] + totals["B"]).values)
    assert totals["C"].values == pytest.approx([0, 0] + [amount] * 3)


def switched_by_the_counts():
    """k is 1 until A has reached 3, and then 2."""
    return Model(
        {"A": {}, "L": {"initial": "5 * k", "constant": True}},
        ["0 -> A @ 2"],
        parameters={"k": 1},
        outputs={"signal": "k * A"},
        totals={"all": "k * signal + L"},
        events={"switch": {"when": "A >= 3", "set": {"k": 2}}},
        run={"t_end": 2, "samples": 3},
    )


@pytest.mark.parametrize("method", ["cme", "ssa"])
def test_exact_methods_average_a_product_with_a_parameter_that_the_counts_set(method):
    result = run(switched_by_the_counts(), method).isel(time=-1)
    count = np.arange(60)
    chance, k = poisson.pmf(count, 4), np.where(count >= 3, 2, 1)
    for name, value in {"signal": k * count, "L": 5 * k, "all": k * k * count + 5 * k}.items():
        mean = chance @ value
        assert result.total_mean.sel(total=name) == pytest.approx(mean, rel=tolerance(method) / 3)
        assert result.total_variance.sel(total=name) == pytest.approx(
            chance @ (value - mean) ** 2, rel=tolerance(method)
        )


def test_the_rate_equations_give_that_product_without_a_variance():
    result = run(switched_by_the_counts(), "mak").sel(total=["signal", "L", "all"])
    np.testing.assert_allclose(result.total_mean, [[0, 5, 5], [2, 5, 7], [8, 10, 26]], atol=1e-6)
    assert result.total_variance.isnull().all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"volume": "2 * k"}, "the geometry cannot follow 'k'"),
        ({"grid": Grid([4]), "zones": {"left": "x < k"}}, "the geometry cannot follow 'k'"),
        ({"grid": Grid([4], spacing="k")}, "the geometry cannot follow 'k'"),
        ({"volume": "1 fL", "outputs": {"flux": "k * A / s"}, "events": {}}, "output 'flux'.*Cancel the units"),
        ({"outputs": {"ratio": "A / (k - 0.5)"}}, "'ratio' has a weight that is not finite"),
        ({"species": {"A": {}, "L": {"count": "k", "constant": True}}}, "species 'L': after the event at t = 1.*whole"),
        ({"species": {"A": {}, "L": {"initial": "k - 1", "constant": True}}}, "species 'L': after.*negative"),
    ],
)
def test_what_cannot_follow_is_refused(keywords, message):
    arguments = {"species": {"A": {}}, "parameters": {"k": 1}, "events": {"e": {"at": 1, "set": {"k": 0.5}}}}
    with pytest.raises(InputError, match=message):
        simulate(Model(**arguments | keywords), t_end=2)
