"""--accuracy, against the master equation."""

import numpy as np
import pytest
from support import BINDING_FILE, assert_same, binding, error, ring

from rdsbr import InputError, Model, open_result, simulate, sweep

pytestmark = pytest.mark.usefixtures("still_clock")

STRONG = Model({"A": {"initial": 1}}, ["0 <-> A @ 1, 1", "2 A -> A @ 10"], run={"t_end": 1, "samples": 3})


def true_error(result, model):
    return error(result.mean_count, simulate(model, method="cme").mean_count)


def test_a_closure_that_holds_is_returned_as_it_is():
    result = simulate(binding(), accuracy="2%", seed=1, response_from=0)
    assert_same(result, simulate(binding(), response_from=0), 0)
    assert "response" in result
    assert true_error(result, binding()) < result.error_bound <= 0.02
    assert result.accuracy_met


@pytest.mark.parametrize(("method", "used"), [("pair", "guided"), ("guided", "guided"), ("ssa", "ssa")])
def test_otherwise_it_samples_until_the_target_is_met(method, used):
    result = simulate(STRONG, method=method, accuracy=0.02, seed=1)
    assert result.method == used
    assert true_error(result, STRONG) < result.error_bound <= 0.02
    assert method != "pair" or "pair is off by" in result.method_reason


def test_the_sampled_result_replaces_the_closures_in_a_store(tmp_path):
    options = {"method": "mak", "accuracy": 0.03, "seed": 1}
    stored = simulate(ring(), output=tmp_path / "r.zarr", threads=1, **options)
    assert_same(stored, simulate(ring(), threads=3, **options), 0)
    assert stored.method == "guided"
    assert "standard_error" in stored


def test_a_closure_that_breaks_down_gives_way():
    model = Model({"S": {"initial": 10}, "I": {"initial": 1}}, ["S + I -> 2 I @ 0.3", "I -> 0 @ 1"])
    result = simulate(model, t_end=6, samples=4, method="pair", accuracy=0.05, seed=1)
    assert (result.method, result.complete, result.accuracy_met) == ("guided", 1, 1)
    assert "negative" in result.method_reason


def test_too_small_a_budget_saves_the_best_estimate_and_says_what_the_rest_takes(cli, write, tmp_path):
    arguments = ("run", write(BINDING_FILE), "--method", "mak", "--accuracy", "0.01%", "-o", tmp_path / "r.nc")
    status, shown, said = cli(*arguments, "--runs", 2000, "--seed", 1)
    result = open_result(tmp_path / "r.nc")
    assert (status, result.method, result.runs, result.accuracy_met) == (4, "guided", 2000, 0)
    more = float(said.split(" more runs")[0].split("(")[-1].replace(",", ""))
    assert more == pytest.approx(2000 * (result.error_bound / 1e-4) ** 2, rel=0.1)
    assert f"at most {result.error_bound:.2%}" in shown

    status, shown, said = cli(*arguments, "--budget", 1e-9, "--seed", 1)
    result = open_result(tmp_path / "r.nc")
    assert (status, result.method, result.error_bound) == (4, "mak", np.inf)
    assert "too few to test" in said


def test_a_species_that_never_appears_is_not_called_accurate_unless_it_cannot():
    def solve(rate):
        model = Model({"A": {"initial": 50}, "B": {}}, [f"0 -> B @ {rate}"])
        return simulate(model, t_end=1, samples=2, method="ssa", accuracy=0.05, runs=1000, seed=1)

    assert solve(0).accuracy_met
    assert "'B' never appeared" in solve(1e-9).warnings


def test_a_closure_that_cannot_be_tested_is_kept():
    result = simulate(Model({"A": {}}, ["0 <-> A @ 1e14, 1"]), t_end=1, samples=2, accuracy=0.01, seed=1)
    assert (result.complete, result.accuracy_met, result.error_bound) == (1, 0, np.inf)
    assert "could not be tested" in result.warnings


def test_a_checkpoint_keeps_the_runs_for_the_next_time(tmp_path):
    """The seed is drawn afresh, since its passing on is under test. So nothing here may depend on what is drawn.

    An error bound is at least 4.6 molecules over all that the runs hold, and so few runs cannot meet this target.
    """
    options = {"method": "guided", "accuracy": 1e-4, "checkpoint": tmp_path}
    first = simulate(STRONG, runs=1000, **options)
    second = simulate(STRONG, runs=3000, **options)
    assert (first.accuracy_met, first.runs) == (0, 1000)
    assert (second.resumed_runs, second.runs, second.seed) == (1000, 3000, first.seed)


def test_a_second_try_goes_on_from_the_first_until_the_target_is_met(tmp_path):
    options = {"method": "pair", "accuracy": 0.01, "checkpoint": tmp_path, "seed": 1}
    first = simulate(STRONG, runs=100, **options)
    second = simulate(STRONG, **options)
    assert (first.accuracy_met, second.accuracy_met, second.resumed_runs) == (0, 1, 100)


def test_each_run_of_a_sweep_has_its_bound():
    swept = sweep(binding(), {"k": [0, 10]}, method="mak", accuracy=0.03, seed=1)
    assert swept.method.values.tolist() == ["mak", "guided"]
    assert (swept.error_bound <= 0.03).all()


@pytest.mark.parametrize("options", [{"accuracy": "1"}, {"accuracy": "x%"}, {"accuracy": 0.1, "method": "cme"}])
def test_bad_requests(options):
    with pytest.raises(InputError, match="accuracy"):
        simulate(binding(), **options)
