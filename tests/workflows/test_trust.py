"""`check`, the warnings, and sweeps."""

import numpy as np
import pytest
from support import BINDING_FILE, assert_same, binding, error, ring

from rdsbr import Grid, InputError, Model, RdsbrWarning, check, simulate, sweep

pytestmark = pytest.mark.usefixtures("still_clock")


def test_check_uses_the_master_equation_where_it_fits():
    outcome = check(binding())
    exact, closed = (simulate(binding(), method=method).mean_count for method in ("cme", "sbr-m"))
    assert (outcome.reference, outcome.verdict) == ("cme", "within")
    assert max(one.value for one in outcome.errors.values()) == pytest.approx(error(closed, exact), rel=1e-3)
    assert check(binding(), method="mak").verdict == "off"


def test_check_samples_a_grid():
    outcome = check(ring(12), seed=1)
    assert (outcome.reference, outcome.verdict) == ("ssa", "within")
    assert outcome.mass_action_errors["A"].low > 0.02
    assert "Verdict: sbr-m is within 2%" in str(outcome)


def test_check_gives_a_figure_from_eight_runs():
    outcome = check(ring(400), method="mak", seed=1, runs=8)
    assert (outcome.runs, outcome.verdict) == (8, "off")
    truth = error(*(simulate(ring(400), method=method).mean_count for method in ("mak", "kirkwood")))
    worst = max(outcome.errors.values())
    assert worst.low < truth < worst.high < 2 * truth


def test_check_never_shows_noise_as_an_error():
    """Kirkwood is within half a percent here, and so few runs cannot resolve that."""
    outcome = check(ring(12), method="kirkwood", seed=2, runs=16)
    assert outcome.verdict != "off"
    assert all(str(one).startswith("under ") for one in outcome.errors.values())
    assert "8 guided runs" in str(check(ring(12), method="kirkwood", seed=2, runs=8))


@pytest.mark.slow
@pytest.mark.parametrize("grid", [None, Grid([30])])
def test_check_tests_variances(grid):
    """Bursts of three: mass action has the right mean, and a Fano factor of 1 for the true 1 + (1 + e^-t)."""
    model = Model({"A": {}}, ["0 -> 3 A @ 1", "A -> 0 @ 1"], grid=grid, run={"t_end": 1, "samples": 2})
    outcome = check(model, method="mak", seed=1)
    found = outcome.variance_errors["A"]
    assert (outcome.verdict, outcome.variance_verdict) == ("within", "off")
    assert found.low - 1e-3 < 1 - 1 / (2 + np.exp(-1)) < found.high + 1e-3
    assert check(model, method="mak", seed=1, variance_threshold=0.2).verdict == "off"
    assert check(model, method="lna", seed=1, variance_threshold=0.2).verdict == "within"


def test_a_scarce_species_that_cannot_be_resolved_is_judged_against_one_molecule():
    species = {"A": {"initial": 2, "diffusion": 1}, "B": {}, "Never": {}}
    reactions = ["0 <-> A @ 2, 1", "2 A -> 2 A + B @ 1e-4", "2 B -> 0 @ 1"]
    outcome = check(Model(species, reactions, grid=Grid([30])), t_end=1, samples=3, method="kirkwood", runs=800, seed=1)
    assert (outcome.verdict, list(outcome.scarce)) == ("within", ["B"])
    assert "'B' averages" in str(outcome)


@pytest.mark.slow
def test_exit_statuses(cli, write):
    model = write(BINDING_FILE)
    assert cli("check", model, "--well-mixed")[0] == 0
    assert cli("check", model, "--well-mixed", "--method", "mak")[0] == 3
    assert cli("check", model, "--well-mixed", "--method", "mak", "--threshold", "50%")[0] == 0
    status, shown, _ = cli("check", model, "--budget", "1e-9", "--seed", 1)
    assert status == 4
    assert "not enough samples" in shown
    assert " 0 " not in shown
    assert cli("check", model, "--method", "ssa")[0] == 2


GENE = Model({"G": {"count": 1}, "R": {}, "P": {}}, ["G -> G + P @ 6", "G + P <-> R @ 1, 2", "P -> 0 @ 1"])


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (Model({"A": {"initial": 1}}, ["0 <-> A @ 1, 1", "2 A -> A @ 10"]), {}, "Large correction"),
        (binding(), {"method": "kirkwood", "set": {"k": 100}}, "Large correction: correlations change"),
        (
            Model({"A": {}}, ["0 -> 4 A @ 1", "2 A -> A @ 0.2"]),
            {"method": "kirkwood"},
            "Large correction: correlations raise",
        ),
        (
            Model({"A": {"initial": "2 * (x < 3)", "diffusion": 4}}, ["A <-> 2 A @ 4, 4.8"], grid=Grid([14])),
            {"method": "sbr-m"},
            "Large correction: correlations raise the rate",
        ),
        (GENE, {"method": "sbr-m"}, "Few counted molecules"),
        (Model({"A": {"count": 2}}, ["2 A -> 0 @ 1"]), {"method": "br"}, "Negative variance"),
        (ring(), {"radius": 0}, "Window limit"),
        (ring(), {"max_steps": 60}, "Step limit"),
        (Model({"A": {}}, ["0 -> A @ t < 0.33"]), {"scheme": "euler", "dt": 0.1, "samples": 2}, "Step limit"),
        (binding(Grid([3, 3], 0.2), diffusion=0.1), {"method": "mak"}, "Small compartments"),
    ],
)
def test_warnings_are_recorded_and_raised(model, options, kind):
    with pytest.warns(RdsbrWarning) as raised:
        result = simulate(model, t_end=1, **options)
    assert kind in result.warnings
    assert any(str(one.message).startswith(kind) for one in raised)


def test_a_benign_model_has_no_warning():
    for method in ("auto", "kirkwood"):
        assert simulate(ring(), set={"k": 1}, method=method).warnings == ""


def test_a_sweep_has_a_dimension_for_each_parameter():
    model = Model(
        {"A": {"initial": "n"}}, ["2 A -> A @ k"], parameters={"n": 1, "k": 1}, run={"t_end": 1, "samples": 3}
    )
    swept = sweep(model, {"k": [0.5, 1, 2], "n": np.array([1, 3])})
    assert swept.mean_count.dims == ("k", "n", "time", "species")
    assert_same(swept.sel(k=2, n=3), simulate(model, set={"k": 2, "n": 3}), 0)
    with pytest.raises(InputError, match="with k = -1.*negative"):
        sweep(model, {"k": [1, -1]})


def test_a_sweep_outlives_a_run_that_fails():
    model = Model({"A": {"initial": 1}}, ["2 A -> 3 A @ k"], parameters={"k": 1}, run={"t_end": 2, "samples": 4})
    with pytest.warns(RdsbrWarning, match="With k = 1.*diverges"):
        swept = sweep(model, {"k": [1, 0.1]}, method="mak")
    assert swept.complete.values.tolist() == [0, 1]
    assert swept.mean_count.isnull().sum("time").values.ravel().tolist() == [2, 0]


def test_steps_that_land_on_output_times_raise_no_warning():
    model = Model({"A": {"initial": 1}}, ["2 A -> A @ 0.01"])
    assert not simulate(model, method="sbr-m", t_end=1, samples=400, max_steps=100).warnings
