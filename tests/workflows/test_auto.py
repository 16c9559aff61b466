"""What `auto` picks, what it says, and the estimates behind that."""

import re
import shlex
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import BINDING_FILE, SHARED, assert_same, binding, error, needs_shared, planned, ring

from rdsbr import Grid, InputError, Model, RunError, check, load, open_result, simulate, sweep
from rdsbr.solvers.catalogue import METHODS, estimate
from rdsbr.solvers.sampling.tally import Tally
from rdsbr.solvers.sbr.driver import Driver
from rdsbr.workflows import checking, costs
from rdsbr.workflows.planning import plan, time_allowance
from rdsbr.workflows.request import read_request


def mixed(amounts, reactions, t_end, key="initial", **keywords):
    species = {name: {key: value} for name, value in amounts.items()}
    return Model(species, reactions, run={"t_end": t_end, "samples": 6}, **keywords)


STIFF = mixed({"E": 3, "S": 10, "ES": 0, "P": 0}, ["E + S <-> ES @ 1e5, 1e6", "ES -> E + P @ 1"], 5)
WAVE = Model(
    {"A": {"initial": "3 * (x < 3)", "diffusion": 1}}, ["A <-> 2 A @ 1, 0.3"], grid=Grid([20]), run={"t_end": 4}
)
WAVE_FROM_THE_MIDDLE = Model(  # Far ahead of it, the means are smaller than their numerical error.
    {"A": {"initial": "2 * (abs(x - 20) < 3)", "diffusion": 1}},
    ["A <-> 2 A @ 1, 0.5"],
    grid=Grid([40]),
    run={"t_end": 4},
)
ANNIHILATION = mixed({"A": 1, "B": 5}, ["A + B -> 0 @ 1"], 1)
BREAKS_KIRKWOOD = mixed({"A": 2}, ["0 <-> A @ 0.1, 0.18", "2 A -> A @ 9.5"], 2.5, "count")
PREDATORS = mixed(
    {"X": 150, "Y": 70},
    ["X -> 2 X @ k", "X + Y -> 2 Y @ 0.01", "Y -> 0 @ 1", "2 X -> X @ 1e-4"],
    40,
    parameters={"k": 1},
)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The clock of all budgets. It stands still unless a test moves it, so the machine's speed has no say."""
    reading = SimpleNamespace(seconds=0.0)
    monkeypatch.setattr("rdsbr.base.budget.working_time", lambda: reading.seconds)
    return reading


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method", "reason"),
    [
        (ring(), "sbr-m", "the coupling is weak"),
        (WAVE, "sbr-m", "the coupling is weak"),
        (WAVE_FROM_THE_MIDDLE, "sbr-m", "the coupling is weak"),
        (mixed({"G": 1, "P": 0}, ["G -> P @ 1"], 1, "count"), "sbr-m", "linear"),
        (mixed({"G": 1, "P": 0}, ["G -> G + P @ 1", "2 P -> 0 @ 1"], 1, "count"), "kirkwood", "'G' starts with exact"),
        (mixed({"A": 1}, ["0 <-> A @ 1, 1", "2 A -> A @ 10"], 2), "kirkwood", "too strong for sbr-m"),
        (ANNIHILATION, "kirkwood", "too strong for sbr-m"),
        (STIFF, "kirkwood", "sbr-m would take about"),
        (binding(Grid([12, 12]), diffusion=300), "kirkwood", "sbr-m would take about"),
    ],
)
def test_the_choice_and_its_reason(model, method, reason):
    result = simulate(model)
    assert (result.method, result.complete) == (method, 1)
    assert reason in result.method_reason
    assert_same(result, simulate(model, method=method), 0)


def test_the_second_method_replaces_the_first_in_a_store(tmp_path):
    stored = simulate(BREAKS_KIRKWOOD, output=tmp_path / "out.zarr", runs=20, seed=1)
    assert "kirkwood" in stored.method_reason
    assert_same(stored, simulate(BREAKS_KIRKWOOD, runs=20, seed=1), 0)


@pytest.mark.parametrize(("model", "method"), [(ring(), "sbr-m"), (ANNIHILATION, "kirkwood")], ids=["weak", "strong"])
def test_a_checkpoint_has_no_say_in_the_choice(model, method, tmp_path):
    assert simulate(model, checkpoint=tmp_path).method == simulate(model).method == method


def test_pair_stands_in_for_kirkwood_where_sampling_cannot():
    result = simulate(BREAKS_KIRKWOOD, response_from=0)
    assert result.method in ("kirkwood", "pair")
    assert result.warnings


def a_gradient_with_a_readout():
    """Correlations between the two species matter little, but reach so far that SBR-M keeps widening its windows."""
    species = {"B": {"diffusion": 0.06}, "H": {}}
    reactions = ["0 -> B @ 1 * (x < 1)", "B -> 0 @ 4e-4", "0 -> H @ 0.1 * hill(B, 20, 5)", "H -> 0 @ 2e-3"]
    return Model(species, reactions, grid=Grid([60]), run={"t_end": 18_000, "samples": 3})


@pytest.mark.parametrize("model", [ANNIHILATION, pytest.param(a_gradient_with_a_readout(), marks=pytest.mark.slow)])
def test_sbr_is_not_started_unless_it_is_kept(model, monkeypatch):
    monkeypatch.setattr(Driver, "__init__", lambda *arguments: pytest.fail("SBR-M was started"))
    assert simulate(model).method == "kirkwood"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amounts", "reactions"),
    [
        ({"A": 1, "B": 5}, ["A + B -> 0 @ k"]),
        ({"A": 4}, ["2 A -> 0 @ k"]),
        ({"S": 10, "I": 2}, ["S + I -> 2 I @ k / 5", "I -> 0 @ 1"]),
    ],
)
def test_the_means_hardly_jump_where_the_method_changes(amounts, reactions):
    model = mixed(amounts, reactions, 1, parameters={"k": 1})
    weak, strong = 0.01, 3.0
    while strong > 1.001 * weak:
        middle = np.sqrt(weak * strong)
        weak, strong = (middle, strong) if simulate(model, set={"k": middle}).method == "sbr-m" else (weak, middle)
    below, above = (simulate(model, set={"k": k}) for k in (weak, strong))
    assert (below.method, above.method) == ("sbr-m", "kirkwood")
    np.testing.assert_allclose(below.mean_count, above.mean_count, rtol=0.0125)


@pytest.mark.slow
def test_when_closures_fail_it_samples_with_a_seed_and_standard_errors(monkeypatch):
    monkeypatch.setattr("rdsbr.workflows.planning.secrets", SimpleNamespace(randbits=lambda bits: 3))
    result = simulate(PREDATORS, runs=100)
    assert (result.method, result.runs, result.seed) == ("guided", 100, 3)
    assert "kirkwood" in result.method_reason
    assert (result.standard_error[1:] > 0).all()
    # Guiding must do no harm. Its variance is estimated from the batches and that of plain sampling from the runs,
    # so their ratio is held to an F test at the level 1e-6. Standard errors are also widened by Student's t.
    freedom = result.batches - 1
    largest_ratio = stats.f.isf(1e-6 / result.variance.size, freedom, result.runs - 1)
    widening = stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975)
    assert (result.standard_error <= widening * np.sqrt(largest_ratio * result.variance / result.runs)).all()
    assert_same(simulate(PREDATORS, runs=100, seed=result.seed, threads=1), result, 0)


def test_sampling_takes_over_from_kirkwood_when_that_breaks_down():
    result = simulate(BREAKS_KIRKWOOD, seed=1)
    assert result.method == "guided"
    assert error(result.mean_count, simulate(BREAKS_KIRKWOOD, method="cme").mean_count) < 0.02


@pytest.mark.slow
def test_a_noisy_oscillator_is_named_and_a_named_closure_warns():
    model = mixed({"X": 1500, "Y": 700}, ["X -> 2 X @ 1", "X + Y -> 2 Y @ 0.001", "Y -> 0 @ 1"], 120)
    assert "noisy oscillations" in simulate(model, runs=4, seed=1).method_reason
    assert "Unstable" in simulate(model, method="lna").warnings
    assert "Unstable" not in simulate(model, method="lna", t_end=10).warnings


@pytest.mark.slow
def test_sampling_stops_at_its_budget_and_counts_the_runs_that_it_made(clock, monkeypatch):
    add = Tally.add

    def add_in_a_second(tally, batch):
        add(tally, batch)
        clock.seconds += 1

    monkeypatch.setattr(Tally, "add", add_in_a_second)
    result = simulate(PREDATORS, runs=10**9, budget=19.5, seed=2)
    assert result.batches == 20
    assert_same(simulate(PREDATORS, runs=result.runs, seed=2, budget=1000), result, 0)


def test_a_sweep_may_mix_closures_and_sampling():
    swept = sweep(PREDATORS, {"k": [0, 1]}, runs=50, seed=1)
    assert swept.method.values[1] == "guided" != swept.method.values[0]
    assert swept.standard_error.isnull().all(["time", "species"]).values.tolist() == [True, False]


@pytest.mark.slow
def test_where_sampling_cannot_take_over_a_doubtful_closure_finishes_and_warns(monkeypatch):
    result = simulate(PREDATORS, response_from=0)
    assert "runs" not in result.attrs
    assert result.complete
    monkeypatch.setattr(checking, "_QUICK_STATES", 100)  # No clock will stop the master equation, so its size must.
    outcome = check(PREDATORS, seed=1, runs=400)
    assert (outcome.method, outcome.variance_verdict) == ("kirkwood", "off")


def test_when_nothing_fits_the_refusal_has_advice_that_works(cli, write):
    path = write(BINDING_FILE.replace("[6]", "[40, 40]"))
    status, _, said = cli("run", path, "--max-memory", "3MB")
    assert status == 2
    assert re.search("no method fits.*kirkwood needs about", said)
    advice = re.findall(r"--method \w+|--well-mixed", said)
    assert advice == ["--method mak", "--well-mixed"]
    for option in advice:
        assert cli("run", path, "--max-memory", "3MB", *shlex.split(option))[0] == 0


@pytest.mark.parametrize("options", [{"max_steps": 100}, {"max_memory": "20MB"}], ids=str)
def test_the_advice_in_a_refusal_of_sbr_works(options):
    model = binding(Grid([12, 12]), diffusion=50)
    with pytest.raises((InputError, RunError), match="--method auto"):
        simulate(model, method="sbr-m", **options)
    assert simulate(model, **options).complete


def test_info_lists_every_method(cli, write):
    shown = cli("info", write(BINDING_FILE))[1]
    rows = dict(re.findall(r"(?m)^  (\S+) +(.*)", shown.split("Estimated cost")[1]))
    assert rows.keys() == METHODS.keys()
    assert re.match(r"[\d.]+ m?s +[\d.]+ [kM]B", rows["kirkwood"])
    assert "for one compartment" in rows["normal"]


def test_a_long_run_says_so_first_with_the_alternatives(cli, write, monkeypatch, tmp_path):
    path = write(BINDING_FILE)
    assert "will take" not in cli("run", path, "--method", "ssa", "--runs", 50_000)[2]
    monkeypatch.setattr(costs, "LONG", 0.01)
    said = cli("run", path, "--method", "ssa", "--runs", 50_000, "-o", tmp_path / "out.nc")[2]
    assert re.search(r"This run of ssa will take about .* Alternatives: .*--runs 100 \(about", said)
    assert open_result(tmp_path / "out.nc").complete


def test_estimates_follow_the_work_that_is_done():
    model = binding(Grid([24, 24]), diffusion=10)
    sampled = simulate(model, method="ssa", runs=4, seed=1)
    assert planned(model, "ssa")[0].coarse.event_rate == pytest.approx(sampled.events / 4, rel=0.2)
    small = binding(Grid([12, 12]))
    memory = estimate(*planned(small, "sbr-m")).bytes
    assert 0.5 < memory / simulate(small, method="sbr-m").history_bytes < 2


def test_the_memory_of_a_block_hierarchy_ignores_diffusion_and_duration():
    def memory(**keywords):
        return estimate(*planned(binding(Grid([32, 32, 32]), **keywords), "kirkwood", tol=5e-3)).bytes

    assert memory() == memory(diffusion=1000) == memory(t_end=1000)


def test_sbrs_first_window_follows_the_effect_on_the_result():
    def model(rate):
        return Model({"A": {"initial": 1, "diffusion": 5}}, [f"2 A -> 0 @ {rate}"], grid=Grid([80]), run={"t_end": 4})

    weak, strong = (estimate(*planned(model(rate), "sbr-m")).detail for rate in (1e-3, 0.3))
    assert weak.startswith("radius 1,")
    assert int(re.match(r"radius (\d+)", strong)[1]) > 4
    narrow, wide = (simulate(model(1e-3), method="sbr-m", radius=radius) for radius in (None, 40))
    assert error(narrow.mean_count, wide.mean_count) < 1e-3


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["hes1", "mapk", "cylinder", "ip3r", "lm_bimolecular", "calcium", "lotka"])
def test_published_models_get_kirkwood_in_little_memory(name):
    request = read_request(load(SHARED / "cells" / f"{name}.toml"), {})
    cost = estimate(request.problem, plan(request, "kirkwood"))
    assert cost.bytes < 1e9
    assert cost.seconds < time_allowance(request)
