"""`check`, the warnings, and sweeps."""

import numpy as np
import pytest
from support import BINDING_FILE, assert_same, binding, error, ring

from rdsbr import Grid, InputError, Model, RdsbrWarning, check, simulate, sweep
from rdsbr.workflows import checking


def test_check_uses_the_master_equation_where_it_fits():
    outcome = check(binding())
    exact, closed = (simulate(binding(), method=method).mean_count for method in ("cme", "sbr-m"))
    assert (outcome.reference, outcome.verdict) == ("cme", "within")
    assert max(one.value for one in outcome.errors.values()) == pytest.approx(error(closed, exact), rel=1e-3)
    assert check(binding(), method="mak").verdict == "off"


def test_check_samples_a_grid():
    outcome = check(ring(12), seed=1, budget=120)
    assert (outcome.reference, outcome.verdict) == ("ssa", "within")
    assert outcome.mass_action_errors["A"].low > 0.02
    assert "Verdict: sbr-m is within 2%" in str(outcome)


@pytest.mark.parametrize("true_error", [0, 0.01, 0.05])
def test_the_intervals_cover_the_true_error(true_error):
    random, missed = np.random.default_rng(0), 0
    for _ in range(200):
        found = checking._error(1 + true_error * random.choice([-1, 1], 40), random.normal(1, 0.1, (32, 40)))
        missed += not found.low <= true_error <= found.high
    assert missed <= 4


def test_exit_statuses(cli, write):
    model = write(BINDING_FILE)
    assert cli("check", model, "--well-mixed")[0] == 0
    assert cli("check", model, "--well-mixed", "--method", "mak")[0] == 3
    assert cli("check", model, "--well-mixed", "--method", "mak", "--threshold", "50%")[0] == 0
    status, shown, _ = cli("check", model, "--budget", "0.001")
    assert status == 4
    assert "not enough samples" in shown
    assert cli("check", model, "--method", "ssa")[0] == 2


GENE = Model({"G": {"count": 1}, "R": {}, "P": {}}, ["G -> G + P @ 6", "G + P <-> R @ 1, 2", "P -> 0 @ 1"])


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (Model({"A": {"initial": 1}}, ["0 <-> A @ 1, 1", "2 A -> A @ 10"]), {}, "Large correction"),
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
    assert simulate(ring(), set={"k": 1}).warnings == ""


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
