"""`prepare` fixes the numerical choices once, and then solves for any parameter values."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from support import ROOT, assert_same, binding, ring

from rdsbr import Grid, InputError, Model, load, prepare, simulate, sweep
from rdsbr.solvers import catalogue
from rdsbr.solvers.moments import cost_model
from rdsbr.solvers.monitor import Monitor
from rdsbr.solvers.settings import Settings
from rdsbr.workflows.request import read_request

ANNIHILATION = Model(
    {"A": {"initial": 1}, "B": {"initial": 5}},
    ["A + B -> 0 @ k"],
    parameters={"k": 0.1},
    run={"t_end": 1, "samples": 3},
)


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "mak", "ssa"])
def test_a_prepared_solve_gives_what_simulate_does(method):
    options = {"method": method, "seed": 1, "runs": 50}
    solver = prepare(ring(), **options)
    changed = solver.solve(set={"k": 2})
    expected = simulate(ring(), set={"k": 2}, **options)
    assert_same(changed, expected, 1e-3 if method == "sbr-m" else 0)  # SBR's first windows depend on k.
    assert changed.attrs.keys() == expected.attrs.keys()
    assert changed.model == expected.model
    assert_same(solver.solve(), simulate(ring(), **options), 0)


def test_the_solution_follows_the_parameters_of_each_solve_only():
    model = Model({"A": {"initial": "n"}}, ["A -> 0 @ k"], parameters={"n": 1, "k": 1}, run={"t_end": 1, "samples": 2})
    solver = prepare(model, set={"n": 4})
    ends = [solver.solve(set=values).mean_count[-1].item() for values in ({"k": 2}, {"n": 2}, None)]
    np.testing.assert_allclose(ends, [4 * np.exp(-2), 2 * np.exp(-1), 4 * np.exp(-1)], rtol=1e-4)


def test_an_sbml_model_keeps_the_values_that_it_was_prepared_with():
    model = load(ROOT / "examples" / "relay.xml")
    options = {"method": "mak", "t_end": 1, "samples": 2}
    solved = prepare(model, set={"k_off": 2}, **options).solve(set={"k_in": 3})
    assert_same(solved, simulate(model, set={"k_off": 2, "k_in": 3}, **options), 0)


def test_auto_keeps_the_method_of_the_models_own_values_whichever_solve_comes_first():
    assert [simulate(ANNIHILATION, set={"k": k}).method for k in (0.1, 1)] == ["sbr-m", "kirkwood"]
    solver = prepare(ANNIHILATION)
    assert [solver.solve(set=values).method for values in ({"k": 1}, None, {"k": 2})] == ["sbr-m"] * 3
    assert solver.solve(set={"k": 1}).method_reason.startswith("at the values that it was prepared with")
    assert prepare(ANNIHILATION, set={"k": 1}).solve(set={"k": 0.1}).method == "kirkwood"


def test_the_tolerance_stays_although_the_grid_becomes_stiff(monkeypatch):
    monkeypatch.setattr(cost_model, "_QUICK_SECONDS", 0)
    species = {"A": {"initial": 2, "diffusion": "D"}}
    model = Model(species, ["2 A -> 0 @ 1"], parameters={"D": 1}, grid=Grid([4]), run={"t_end": 1, "samples": 2})
    assert simulate(model, set={"D": 200}, method="kirkwood").tolerance == cost_model.STIFF_TOL
    assert prepare(model, method="kirkwood").solve(set={"D": 200}).tolerance == 1e-3


@pytest.mark.parametrize(("method", "grid"), [("auto", None), ("kirkwood", None), ("kirkwood", Grid([6]))], ids=str)
def test_a_result_is_smooth_in_a_parameter_to_within_the_tolerance(method, grid):
    solver = prepare(binding(grid), method=method)
    rates = np.linspace(1, 6, 12)
    means = np.array([solver.solve(set={"k": k}).total_mean[-1, 0] for k in rates])
    curve = np.polynomial.Chebyshev.fit(np.log(rates), means, 6)
    assert abs(curve(np.log(rates)) / means - 1).max() < solver.settings["tol"]


def test_sampling_keeps_the_seed_that_was_drawn():
    solver = prepare(binding(), method="ssa", runs=20)
    first, second = (solver.solve(set={"k": 2}) for _ in range(2))
    assert first.seed == second.seed == solver.settings["seed"]
    assert_same(first, second, 0)


def test_the_runs_that_test_each_solve_share_a_seed():
    solver = prepare(binding(), method="kirkwood", accuracy=0.1, runs=200)
    assert solver.solve(set={"k": 2}).seed == solver.solve(set={"k": 1}).seed


def test_windows_are_chosen_anew_for_a_species_that_starts_to_move():
    species = {"A": {"initial": "1 + x", "diffusion": "D"}}
    model = Model(species, ["2 A -> 0 @ 1"], parameters={"D": 0}, grid=Grid([6]), run={"t_end": 1, "samples": 2})
    moving = prepare(model, method="kirkwood").solve(set={"D": 1})
    assert_same(moving, simulate(model, set={"D": 1}, method="kirkwood"), 0)


def test_the_result_records_the_settings_and_they_alone_repeat_it():
    result = simulate(ring(), set={"k": 30})
    recorded = json.loads(result.settings)
    assert recorded == json.loads(simulate(ring(), set={"k": 30}, method=result.method).settings)
    problem = read_request(ring().with_parameters({"k": 30}), {}).problem
    *_, last = catalogue.solve(problem, Settings(**recorded), Monitor())
    np.testing.assert_array_equal(last.mean.T, result.mean_count[-1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.times = None


@pytest.mark.parametrize("diffusion", [1, 3000])
def test_stating_the_default_tolerance_changes_no_setting(diffusion):
    model = binding(Grid([48, 48]), diffusion=diffusion)
    default = prepare(model, method="kirkwood").settings
    assert default["max_radius"] is not None
    assert prepare(model, method="kirkwood", tol=default["tol"]).settings == default
    assert prepare(model, method="kirkwood", tol=default["tol"] / 2).settings["max_radius"] is None


def test_a_solver_can_be_sent_to_another_process():
    solver = prepare(ring(), method="kirkwood")
    assert_same(pickle.loads(pickle.dumps(solver)).solve(set={"k": 1}), solver.solve(set={"k": 1}), 0)


def test_mistakes_are_refused_and_leave_the_solver_usable(tmp_path):
    with pytest.raises(InputError, match="for one compartment"):
        prepare(ring(), method="normal")
    solver = prepare(ring(), method="mak")
    with pytest.raises(InputError, match="unknown parameter 'K'. Did you mean 'k'"):
        solver.solve(set={"K": 1})
    with pytest.raises(InputError, match="Give a dict"):
        solver.solve(set=np.array([1, 2]))
    with pytest.raises(InputError, match="belongs to one set of values"):
        prepare(ring(), checkpoint=tmp_path / "saved").solve(set={"k": 1})
    assert not (tmp_path / "saved").exists()
    assert solver.solve(set={"k": 1}, output=tmp_path / "out.nc").complete
    assert (tmp_path / "out.nc").exists()


def test_a_sweep_gives_each_point_the_result_of_simulate_and_can_be_repeated():
    swept = sweep(ANNIHILATION, {"k": [0.1, 1]})
    assert swept.identical(sweep(ANNIHILATION, {"k": [0.1, 1]}))
    for k in (0.1, 1):
        assert_same(swept.sel(k=k), simulate(ANNIHILATION, set={"k": k}), 0)
