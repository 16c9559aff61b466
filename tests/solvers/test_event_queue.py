"""The order in which events act. Each expected value is worked out by hand from the rules of SBML."""

import numpy as np
import pytest
from scipy.stats import binom
from support import assert_same

from rdsbr import Grid, InputError, Model, RunError, load, simulate
from rdsbr.model import operations

WITH_TRIGGERS = ["mak", "cme", "ssa"]


def run(model, method, **options):
    sampling = {"runs": 4, "seed": 1} if method in ("ssa", "guided") else {}
    return simulate(model, method=method, **sampling | options)


def still(events, **keywords):
    """Ten molecules of A, and no reactions."""
    species = {"A": {"count": 10}, "B": {}}
    return Model(species, events=events, **{"parameters": {"k": 0}, "run": {"t_end": 2, "samples": 3}} | keywords)


def counts(result, time=-1):
    return result.mean_count.sel(species=["A", "B"]).isel(time=time).values.tolist()


# The first of each pair depends on the time alone, and the second also on the counts.
NOW = ["t >= 1", "t >= 1 and A + B < 1000"]
CASES = {
    "values are taken at the trigger time": (
        {"wash": {"set": {"A": 0}, "priority": 2}, "dose": {"set": {"A": "A + 5"}, "priority": 1}},
        [15, 0],
    ),
    "or when the event is executed": (
        {
            "dose": {"set": {"A": "A + 5"}, "priority": 1, "values_from_trigger_time": False},
            "wash": {"set": {"A": 0}, "priority": 2},
        },
        [5, 0],
    ),
    "add applies to the count of that moment": (
        {"dose": {"add": {"A": 5}, "priority": -1}, "wash": {"set": {"A": 1}}},
        [6, 0],
    ),
    "two events swap": ({"one": {"set": {"A": "B"}}, "other": {"set": {"B": "A"}}}, [0, 10]),
    "a parameter is read late": (
        {"up": {"set": {"k": 7}, "priority": 1}, "copy": {"set": {"B": "k"}, "values_from_trigger_time": False}},
        [10, 7],
    ),
    "a priority is read when the next event is chosen": (
        {
            "first": {"set": {"k": 9}, "priority": 10},
            "second": {"set": {"B": 2}, "priority": 5},
            "third": {"set": {"B": 3}, "priority": "k"},
        },
        [10, 2],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", WITH_TRIGGERS)
@pytest.mark.parametrize("case", CASES)
def test_events_at_one_time_follow_sbml_whatever_sets_them_off(case, method):
    tables, expected = CASES[case]
    for timing in np.ndindex(*[3] * len(tables)):
        keys = [({"at": 1}, {"when": NOW[0]}, {"when": NOW[1]})[kind] for kind in timing]
        events = {name: table | key for (name, table), key in zip(tables.items(), keys, strict=True)}
        assert counts(run(still(events), method), 1) == pytest.approx(expected), events


@pytest.mark.parametrize("method", WITH_TRIGGERS)
@pytest.mark.parametrize("now", NOW)
@pytest.mark.parametrize(("persistent", "expected"), [(True, 4), (False, 0)])
def test_an_event_that_is_not_persistent_is_cancelled(persistent, expected, now, method):
    events = {
        "second": {"when": f"{now} and k < 1", "set": {"B": 4}, "persistent": persistent},
        "first": {"at": 1, "set": {"k": 1}, "priority": 1},
    }
    assert counts(run(still(events), method)) == pytest.approx([10, expected])


@pytest.mark.parametrize("method", WITH_TRIGGERS)
@pytest.mark.parametrize("condition", ["k > 0", "k > 0 and A > 0"])
def test_a_condition_that_holds_only_between_two_events_fires_and_goes_first(condition, method):
    events = {
        "on": {"at": 1, "set": {"k": 1}, "priority": 3},
        "off": {"at": 1, "set": {"k": 0}, "add": {"B": 1}, "priority": 1},
        "between": {"when": condition, "set": {"B": 5}, "priority": 2},
    }
    assert counts(run(still(events), method)) == pytest.approx([10, 6])


@pytest.mark.parametrize("method", WITH_TRIGGERS)
@pytest.mark.parametrize("condition", ["t > 1", "t > 1 and A > 5"])
def test_a_strict_condition_fires_after_the_sample_and_after_events_at_that_time(condition, method):
    events = {"late": {"when": condition, "set": {"B": "A"}, "priority": 9}, "dose": {"at": 1, "add": {"A": 1}}}
    result = run(still(events), method)
    assert [counts(result, 1), counts(result, 2)] == [pytest.approx([11, 0]), pytest.approx([11, 11])]


@pytest.mark.parametrize("timing", [{"at": "700 ms"}, {"when": "t >= 700 ms"}, {"when": "t / ms >= 700 and A > 5"}])
def test_a_time_is_the_same_in_any_unit(timing):
    events = {"wash": {"at": "0.7 s", "set": {"A": 0}}, "copy": {"set": {"B": "A"}} | timing}
    model = still(events, volume="1 fL", run={"t_end": "1.4 s", "samples": 3})
    assert counts(run(model, "mak"), 1) == [0, 10]


def test_a_warning_says_where_only_the_order_of_the_table_decides():
    wash, dose = {"at": 1, "set": {"A": 0}}, {"at": 1, "add": {"A": 5}}
    result = run(still({"wash": wash, "dose": dose}), "mak")
    assert counts(result) == [5, 0]
    assert "'wash' and 'dose' both change 'A' at t = 1" in result.warnings
    assert not run(still({"wash": wash | {"priority": 1}, "dose": dose}), "mak").warnings
    assert not run(still({"dose": dose, "again": dose}), "mak").warnings


@pytest.mark.parametrize("counted", ["", " and A > 0"])
def test_events_that_set_each_other_off_for_ever_are_stopped(counted):
    events = {"up": {"when": f"k < 1{counted}", "set": {"k": 1}}, "down": {"when": "k > 0", "set": {"k": 0}}}
    with pytest.raises(RunError if counted else InputError, match="set each other off without end"):
        run(still(events), "mak")


@pytest.mark.parametrize("grid", [None, Grid([3])])
@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "lna", "mak"])
def test_an_event_may_schedule_itself_in_every_method(method, grid):
    def doses(events):
        species = {"A": {"initial": 2, "diffusion": 1}}
        return Model(species, ["A -> 0 @ 1"], parameters={"due": 0.7}, events=events, grid=grid)

    repeated = doses({"dose": {"when": "t >= due", "set": {"A": "A + 5"}, "add": {"due": 0.7}}})
    listed = doses({"dose": {"at": [0.7, 1.4, 2.1, 2.8], "add": {"A": 5}}})
    first, second = (run(model, method, t_end=2.8, samples=5).sel(species=["A"]) for model in (repeated, listed))
    assert_same(first, second, 1e-6)
    assert first.mean_count[-1].mean() == pytest.approx(
        2 * np.exp(-2.8) + 5 * np.exp(-0.7 * np.arange(4)).sum(), rel=2e-3
    )


@pytest.mark.parametrize(
    "condition",
    ["A > 40 and A < 40.001", "abs(A - 42) < 1e-3", "(A - 42)^2 < 1e-6", "A > 40 and t < 4.001", "40 < A < t + 36.01"],
)
def test_the_rate_equations_see_a_narrow_band(condition):
    events = {"passing": {"when": condition, "add": {"B": 1}}}
    model = Model({"A": {}, "B": {}}, ["0 -> A @ 10"], events=events, run={"t_end": 100, "samples": 3})
    assert counts(run(model, "mak")) == pytest.approx([1000, 1])


def test_the_rate_equations_see_a_peak_that_just_passes_a_threshold():
    # B is 100 t exp(-t), whose peak at t = 1 is 36.78794.
    events = {"peak": {"when": "B > 36.7879", "set": {"when_seen": "t"}}}
    species = {"A": {"count": 100}, "B": {}}
    model = Model(species, ["A -> B @ 1", "B -> 0 @ 1"], parameters={"when_seen": 0}, events=events)
    seen = run(model, "mak", t_end=50, samples=2, tol=1e-8).mean_count.sel(species="when_seen")[-1]
    assert 100 * seen * np.exp(-seen) == pytest.approx(36.7879, rel=1e-7)
    assert 0.99 < seen < 1


def test_the_master_equation_refuses_what_it_would_get_wrong():
    def counter(event):
        return Model({"A": {}}, ["0 -> A @ 2"], parameters={"k": 0}, events={"e": event}, run={"t_end": 2})

    with pytest.raises(InputError, match="whose values use the time"):
        run(counter({"when": "A >= 3", "set": {"k": "t"}}), "cme")
    with pytest.raises(RunError, match="whole numbers"):
        run(counter({"at": 1, "set": {"k": "A / 2"}}), "cme")


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "cme", "ssa"])
def test_an_event_may_set_a_concentration(method):
    events = {"bath": {"at": "1 s", "set": {"A": "2 nM"}}, "more": {"at": "2 s", "add": {"A": "1 nM"}}}
    model = Model({"A": {}}, events=events, volume="2 fL", run={"t_end": "2 s", "samples": 3})
    result = run(model, method, **({"runs": 40_000} if method == "ssa" else {}))
    assert result.concentration[:, 0].values == pytest.approx([0, 2, 3], abs=0.02 if method == "ssa" else 1e-9)
    fraction = 4 * 0.602214076 % 1
    assert result.variance[1, 0] == pytest.approx(fraction * (1 - fraction), rel=0.02)


def removal(start):
    events = {"take": {"at": 0.1, "add": {"A": -2}}}
    return Model({"A": start}, ["A -> 0 @ 1"], events=events, run={"t_end": 0.2, "samples": 3})


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "lna", "cme"])
def test_an_event_may_take_molecules_away(method):
    result = run(removal({"count": 12}), method)
    alive = np.exp(-0.1)
    mean, variance = binom.stats(12, alive)
    assert result.mean_count[-1, 0] == pytest.approx((mean - 2) * alive, rel=1e-4)
    assert result.variance[-1, 0] == pytest.approx(variance * alive**2 + (mean - 2) * alive * (1 - alive), rel=1e-3)
    assert "Too few" not in result.warnings


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "mak", "cme", "ssa"])
def test_taking_more_than_there_is_stops_the_run(method):
    with pytest.raises(RunError, match="event 'take' makes a count negative"):
        run(removal({"count": 1}), method)


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood"])
def test_a_closure_warns_where_some_cells_have_too_few(method):
    assert "Too few molecules: the event 'take'" in run(removal({"initial": 3}), method).warnings


@pytest.mark.parametrize("method", ["kirkwood", "lna", "cme", "ssa", "guided"])
def test_scattered_fractions_keep_the_total_exact(method):
    events = {"dose": {"at": 0.5, "add": {"A": "0.625 + (x < 1)"}, "scatter": True}}
    species = {"A": {"diffusion": 0.2, "fractional": True}}
    model = Model(species, events=events, grid=Grid([4]), run={"t_end": 1, "samples": 3})
    sampled = method in ("ssa", "guided")
    result = run(model, method, **({"runs": 40_000} if sampled else {}))
    bound = 0.03 if sampled else 2e-3
    assert result.total_mean[1:, 0].values == pytest.approx([3.5, 3.5], rel=bound)
    assert result.total_variance[1:, 0].values == pytest.approx([0.25, 0.25], rel=bound)
    # Each compartment gets a quarter of 2.5 molecules, whose number has the variance 0.25.
    assert result.variance[1, 0].values == pytest.approx([2.5 * 3 / 16 + 0.25 / 16] * 4, rel=bound + 0.01 * sampled)


def test_the_work_of_a_rate_grows_slowly_with_the_events_that_set_it(monkeypatch):
    compared = []
    monkeypatch.setitem(operations.OPERATIONS, "<", lambda *sides: compared.append(1) or np.less(*sides))

    def comparisons(number):
        events = {"flip": {"at": np.linspace(0.01, 1, number).tolist(), "set": {"k": "3 - k"}}}
        model = Model({"A": {"initial": 5}}, ["A -> 0 @ k"], parameters={"k": 1}, events=events)
        compared.clear()
        run(model, "mak", t_end=1, samples=2)
        return len(compared)

    assert comparisons(128) < 8 * comparisons(32)  # it would be 16 times, if the cost were quadratic


@pytest.mark.parametrize(("condition", "fires"), [("L > 2", 1), ("L > 4", 0), ("L > 4 nM", 1), ("L > 6 nM", 0)])
def test_a_species_that_is_named_like_a_unit_is_its_count(condition, fires):
    events = {"copy": {"when": condition, "set": {"A": "2 * L"}}}
    model = Model({"L": {"count": 6 if "nM" in condition else 3}, "A": {}}, events=events, volume="2 fL")
    amounts = run(model, "mak", t_end=1).mean_count[-1].values
    assert amounts[1] == fires * 2 * amounts[0]


def test_a_switch_on_a_point_of_the_bisection_is_found():
    model = Model({"E": {"count": 1}}, ["E -> 2 E @ (2 * t < 1.2)"])
    assert run(model, "sbr-m", t_end=1.2, samples=3).mean_count[-1, 0] == pytest.approx(np.exp(0.6), rel=1e-4)


def test_a_zone_limits_the_counts_of_an_event_but_not_its_parameters(cli, write):
    text = """
    parameters.due = 0.7
    species.A = {}
    grid.shape = [4]
    zones.left = "x < 1"
    events.dose = { when = "t >= due", add = { A = 5, due = 0.7 }, zone = "left" }
    run.t_end = 1.5
    """
    assert run(load(write(text)), "mak").mean_count[-1, 0].values.tolist() == [10, 0, 0, 0]
    described = " ".join(cli("info", write(text))[1].split())
    assert "dose at t = 1.4 A += 5 in 1 compartment(s) dose at t = 1.4 due = 2.1" in described
