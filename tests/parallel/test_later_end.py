"""What rdsbr chose by itself for a run must not stop its checkpoint from going on to a later end."""

import numpy as np
import pytest
from support import assert_same, binding, ring

from rdsbr import Grid, InputError, Model, simulate
from rdsbr.solvers.moments import cost_model
from rdsbr.workflows import auto, planning

COUNTED = Model({"A": {"count": 6}}, ["0 -> A @ 3", "2 A -> A @ 0.2"])  # `auto` takes kirkwood for exact counts.


@pytest.fixture
def stiff_if_long(monkeypatch):
    """Make a small model count as stiff and slow, if it is run for long enough."""
    monkeypatch.setattr(cost_model, "_QUICK_SECONDS", 0)
    return binding(Grid([6]), diffusion=30)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["kirkwood", "pair"])
def test_a_checkpoint_keeps_its_tolerance_when_the_grid_becomes_stiff(stiff_if_long, tmp_path, method):
    options = {"method": method, "t_end": 8, "samples": 9}
    assert simulate(stiff_if_long, **options).tolerance == cost_model.STIFF_TOL
    first = simulate(stiff_if_long, method=method, t_end=1, samples=2, checkpoint=tmp_path)
    longer = simulate(stiff_if_long, checkpoint=tmp_path, **options)
    assert (longer.resumed_from, longer.tolerance, first.tolerance) == (1, 1e-3, 1e-3)
    assert_same(longer, simulate(stiff_if_long, tol=1e-3, **options), 1e-3)


def test_a_checkpoint_keeps_a_loose_tolerance_and_says_so(stiff_if_long, tmp_path, monkeypatch):
    options = {"method": "kirkwood", "samples": 2, "checkpoint": tmp_path}
    simulate(stiff_if_long, t_end=8, **options)
    monkeypatch.setattr(planning, "is_stiff_and_slow", lambda problem, settings: False)
    longer = simulate(stiff_if_long, t_end=9, **options)
    assert (longer.resumed_from, longer.tolerance) == (8, cost_model.STIFF_TOL)
    assert "that of the checkpoint" in longer.notes
    with pytest.raises(InputError, match="differs in: tol"):
        simulate(stiff_if_long, t_end=10, tol=1e-3, **options)


def test_auto_goes_on_with_kirkwood_although_sbr_has_become_affordable(tmp_path, monkeypatch):
    with monkeypatch.context() as small_machine:
        small_machine.setattr(auto, "fits", lambda settings, cost: settings.method != "sbr-m")
        assert simulate(ring(), checkpoint=tmp_path).method == "kirkwood"
    longer = simulate(ring(), checkpoint=tmp_path, t_end=2, samples=5)
    assert (longer.method, longer.resumed_from) == ("kirkwood", 1)
    assert_same(longer, simulate(ring(), method="kirkwood", t_end=2, samples=5), 1e-3)


def test_auto_goes_on_with_kirkwood_although_it_has_become_costly(tmp_path, monkeypatch):
    assert simulate(COUNTED, t_end=1, samples=2, checkpoint=tmp_path).method == "kirkwood"
    monkeypatch.setattr(auto, "LONG", 1e-9)
    assert simulate(COUNTED, t_end=2, samples=3, runs=8, seed=1).method != "kirkwood"
    longer = simulate(COUNTED, t_end=2, samples=3, checkpoint=tmp_path)
    assert (longer.method, longer.resumed_from) == ("kirkwood", 1)


@pytest.mark.parametrize(("first", "second"), [("auto", "kirkwood"), ("kirkwood", "auto"), ("pair", "auto")])
def test_a_method_may_be_named_in_only_one_of_the_runs(tmp_path, first, second):
    method = simulate(COUNTED, method=first, t_end=1, samples=2, checkpoint=tmp_path).method
    longer = simulate(COUNTED, method=second, t_end=2, samples=3, checkpoint=tmp_path)
    assert (longer.method, longer.resumed_from) == (method, 1)


@pytest.mark.parametrize("method", ["kirkwood", "sbr-m"])
def test_a_source_time_may_be_rounded_to_other_sample_times(tmp_path, method):
    """The fourth of eleven times up to 1 is 0.30000000000000004, and the fourth of thirteen up to 1.2 is not."""
    options = {"method": method, "response_from": 0.3}
    first = simulate(ring(), t_end=1, samples=11, checkpoint=tmp_path, **options)
    longer = simulate(ring(), t_end=1.2, samples=13, checkpoint=tmp_path, **options)
    assert first.source_time.item() != longer.source_time.item()
    assert longer.resumed_from == 1
    expected = simulate(ring(), t_end=1.2, samples=13, **options)
    np.testing.assert_allclose(longer.response.data.todense(), expected.response.data.todense(), atol=2e-3)


def test_sampling_that_auto_chose_starts_anew_for_a_later_end_and_keeps_both(tmp_path):
    options = {"trajectories": 1, "runs": 8, "samples": 2, "checkpoint": tmp_path}
    first = simulate(COUNTED, t_end=1, seed=1, **options)
    longer = simulate(COUNTED, t_end=2, seed=2, **options)
    assert "cannot be extended" in longer.notes
    for t_end, result in ((1, first), (2, longer)):
        again = simulate(COUNTED, t_end=t_end, **options)
        assert again.resumed_runs == 8
        assert_same(again, result, 0)


def test_auto_keeps_the_sampler_of_a_checkpoint_for_a_later_end(tmp_path):
    simulate(COUNTED, method="ssa", runs=8, t_end=1, samples=2, checkpoint=tmp_path)
    longer = simulate(COUNTED, runs=8, t_end=2, samples=2, checkpoint=tmp_path)
    assert longer.method == "ssa"
    assert "cannot be extended" in longer.notes


def test_accuracy_is_tested_again_for_a_later_end(tmp_path):
    options = {"accuracy": 0.1, "seed": 1, "budget": 1e6, "checkpoint": tmp_path}
    simulate(COUNTED, t_end=1, samples=2, **options)
    longer = simulate(COUNTED, t_end=2, samples=3, **options)
    assert (longer.resumed_from, longer.accuracy_met) == (1, 1)
