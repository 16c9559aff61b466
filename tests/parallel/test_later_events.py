"""A finished run continues to a later end, whatever events lie between the two ends."""

import numpy as np
import pytest

from rdsbr import Grid, InputError, Model, simulate

EVENTS = {
    "a dose": {"when": "t > 1.5", "add": {"A": 3}},
    "a rate": {"when": "t >= 1.25", "set": {"k": 3}},
    "a series": {"when": "t >= due", "set": {"A": "A + 1"}, "add": {"due": 0.4, "k": 0.5}},
    "one at the first end": {"when": "t >= 1", "add": {"A": 3}},
    "one just after the first end": {"when": "t > 1", "add": {"A": 3, "k": 1}},
}


def decay(event, **keywords):
    species = {"A": {"initial": 2, "diffusion": 1, "fractional": True}, "B": {"initial": 1}}
    parameters = {"k": 1, "due": 0.4}
    return Model(species, ["A -> 0 @ k"], parameters=parameters, events={"e": event}, grid=Grid([4]), **keywords)


def continued(model, method, folder, **options):
    simulate(model, method=method, checkpoint=folder, t_end=1, samples=3, tol=1e-4)
    return simulate(model, method=method, checkpoint=folder, tol=1e-4, **options)


def assert_same_end(result, model, method):
    direct = simulate(model, method=method, t_end=float(result.time[-1]), samples=2, tol=1e-4)
    for name in ("mean_count", "variance", "total_mean", "total_variance"):
        np.testing.assert_allclose(result[name][-1], direct[name][-1], rtol=2e-3)


@pytest.mark.parametrize("samples", [5, 2], ids=["the first end is sampled", "it is not"])
@pytest.mark.parametrize("method", ["kirkwood", "sbr-m"])
@pytest.mark.parametrize("name", EVENTS)
def test_a_later_end_takes_in_later_events(name, method, samples, tmp_path):
    model = decay(EVENTS[name], outputs={"flux": "k * A"})
    result = continued(model, method, tmp_path, t_end=2, samples=samples)
    assert result.resumed_from == 1
    assert_same_end(result, model, method)


@pytest.mark.parametrize(
    "model",
    [
        decay({"when": "t > 1.5", "add": {"A": 0.25}, "scatter": True}),
        decay({"when": "t > 1.5", "set": {"k": 2}}, outputs={"mixed": "A + (k - 1) * B"}),
    ],
    ids=["scatter", "output"],
)
def test_a_run_starts_again_if_later_events_need_a_larger_state(model, tmp_path):
    result = continued(model, "kirkwood", tmp_path, t_end=2, samples=5)
    assert "started from time 0" in result.notes
    assert_same_end(result, model, "kirkwood")


def test_other_events_before_the_first_end_are_still_refused(tmp_path):
    simulate(decay({"when": "t > 0.5", "add": {"A": 3}}), method="kirkwood", checkpoint=tmp_path, t_end=1)
    with pytest.raises(InputError, match="differs in: model"):
        simulate(decay({"when": "t > 0.5", "add": {"A": 4}}), method="kirkwood", checkpoint=tmp_path, t_end=2)
