import numpy as np
import pytest
from scipy.stats import gamma
from support import CLOSURES, assert_same, assert_samples_agree, error

from rdsbr import Grid, InputError, Model, RunError, load, simulate

DOSES = {"wash": {"at": 0.5, "set": {"A": 2}}, "dose": {"at": [1, 1.25], "add": {"A": 3}}}


def decay(events, grid=None, reactions=("A -> 0 @ k",)):
    species = {"A": {"initial": 4, "diffusion": 1}}
    return Model(species, reactions, parameters={"k": 1}, events=events, grid=grid, run={"t_end": 2, "samples": 3})


@pytest.mark.parametrize("method", [*CLOSURES, "cme"])
def test_exact_counts_decay_binomially_in_every_method(method):
    result = simulate(decay(DOSES), method=method).sel(species="A")
    for time, doses in {1: [(2, 0.5), (3, 0)], 2: [(2, 1.5), (3, 1), (3, 0.75)]}.items():
        counts, ages = np.transpose(doses)
        alive = np.exp(-ages)
        assert result.mean_count.sel(time=time) == pytest.approx(counts @ alive, rel=1e-3)
        if method not in ("mak", "one-loop", "br"):
            assert result.variance.sel(time=time) == pytest.approx(counts @ (alive * (1 - alive)), rel=3e-3)


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood", "pair", "lna", "ssa", "guided"])
def test_on_a_grid_against_the_master_equation(method):
    events = {"wash": {"at": 0.5, "set": {"A": 0}, "zone": "left"}, "dose": {"at": 0.8, "add": {"A": "2 * left"}}}
    model = Model(
        {"A": {"initial": 1, "diffusion": 1}},
        ["0 <-> A @ 0.5, 1"],
        events=events,
        grid=Grid([3]),
        zones={"left": "x < 1"},
        run={"t_end": 1, "samples": 3},
    )
    exact = simulate(model, method="cme")
    if method in ("ssa", "guided"):
        result, bound = assert_samples_agree(model, exact, method=method), 0.04
    else:
        result, bound = simulate(model, method=method), 3e-3
    for name in ("mean_count", "variance", "total_variance"):
        assert error(result[name], exact[name]) < bound


@pytest.mark.parametrize("method", ["sbr-m", "kirkwood"])
def test_a_nonlinear_network_is_washed_out(method):
    model = decay({"wash": {"at": 0.7, "set": {"A": 0}}}, Grid([2]), ["0 <-> A @ 3, 1", "2 A -> 0 @ 0.3"])
    assert error(simulate(model, method=method).mean_count, simulate(model, method="cme").mean_count) < 0.01


@pytest.mark.parametrize("method", ["sbr-m", "pair", "cme"])
def test_a_parameter_that_events_set_is_a_rate_in_time(method):
    events = {"up": {"when": "t >= 0.4", "set": {"k": 3}}, "down": {"at": 1.5, "add": {"k": -2.5}}}
    timed = decay({}, reactions=["A -> 0 @ where(t < 0.4, 1, where(t < 1.5, 3, 0.5))"])
    assert_same(simulate(decay(events), method=method), simulate(timed, method=method), 1e-6)


def counter(**event):
    events = {"reset": {"when": "A >= 3", **event}}
    species = {"A": {}, "B": {}}
    return Model(species, ["0 -> A @ k"], parameters={"k": 2}, events=events, run={"t_end": 4, "samples": 3})


def test_a_trigger_makes_a_renewal_process():
    model = counter(set={"A": 0}, add={"B": 1})
    exact = simulate(model)
    assert exact.method == "cme"
    resets = gamma.cdf(4, 3 * np.arange(1, 30), scale=0.5).sum()
    assert exact.mean_count[-1].values == pytest.approx([8 - 3 * resets, resets], rel=1e-4)
    assert_samples_agree(model, exact)
    assert simulate(model, method="mak").mean_count[-1].values == pytest.approx([2, 2])


def test_a_trigger_may_set_a_parameter():
    model = counter(set={"k": 0})
    assert simulate(model, method="mak").mean_count.sel(species="A")[-1] == pytest.approx(3)
    sampled = simulate(model, method="ssa", runs=20_000, seed=1).mean_count.sel(species="A")[-1]
    assert sampled == pytest.approx(gamma.cdf(4, [1, 2, 3], scale=0.5).sum(), abs=0.01)


@pytest.mark.parametrize("method", ["ssa", "guided"])
def test_values_may_depend_on_the_counts(method):
    model = decay({"double": {"at": 0.5, "set": {"A": "2 * A"}}})
    exact = simulate(model, method="cme")
    assert exact.mean_count[-1] == pytest.approx(8 * np.exp(-2), rel=1e-4)
    assert_samples_agree(model, exact, method=method)


@pytest.mark.parametrize("method", ["kirkwood", "sbr-m", "guided"])
def test_other_methods_say_why_not(method):
    with pytest.raises(InputError, match="cannot follow the event 'reset', which the counts set off.*--method auto"):
        simulate(counter(set={"A": 0}), method=method)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"A": 0}}, "either a time"),
        ({"at": 1}, "say what it does"),
        ({"at": 1, "set": {"Q": 0}}, "unknown species or parameter 'Q'"),
        ({"at": 1, "set": {"A": -1}}, "negative"),
        ({"at": 1, "add": {"A": 0.5}}, "whole"),
        ({"when": "A > 3", "set": {"A": 0}}, "on a grid"),
        ({"at": 1, "set": {"A": 0}, "persistent": 0}, "true or false"),
        ({"at": 1, "set": {"A": 0}, "priority": "x"}, "priority: it varies in space"),
        ({"at": "k", "set": {"k": 2}}, "cannot follow 'k'.*when ="),
        ({"when": "t > k", "set": {"k": "x"}}, "a condition or a priority reads it"),
    ],
)
def test_refusals_name_the_event(event, message):
    with pytest.raises(InputError, match=f"event 'mine'.*{message}"):
        simulate(decay({"mine": event}, Grid([2])))


def test_an_event_cannot_take_more_than_there_is():
    with pytest.raises(RunError, match="event 'take' makes a count negative"):
        simulate(decay({"take": {"at": 1, "set": {"A": "A - 50"}}}), method="ssa", runs=10)


def test_a_model_file_with_units(write):
    text = """
    species.S = { count = 4 }
    reactions.decay = "S -> 0 @ 0 / s"
    compartment.volume = "1 fL"
    events.wash = { at = "25 s", set = { S = 0 } }
    events.pulse = { at = "0.5 min", add = { S = 5 } }
    run = { t_end = "40 s", samples = 9 }
    """
    assert simulate(load(write(text))).mean_count[:, 0].values == pytest.approx([4] * 5 + [0] + [5] * 3)
