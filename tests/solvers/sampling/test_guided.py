"""`guided` is unbiased, has honest errors, and is never worse than plain sampling."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import assert_same, binding, error, planned, ring

from rdsbr import Grid, Model, simulate
from rdsbr.solvers.sampling import cost_model, guide, linear_operator, timeline

PULSED = Model(
    {"A": {"initial": 1, "diffusion": 3}, "B": {"count": 1}},
    ["0 -> A @ 6 * (0.2 < t < 0.5) * x", "A + B -> B @ 3 * (1 + sin(8 * t))", "2 A -> A @ 1", "B -> 0 @ t"],
    grid=Grid([2]),
    run={"t_end": 1, "samples": 4},
)
CASES = {"mixed": binding(), "pulsed": PULSED}


def z_scores(result, exact, name="mean_count", errors="standard_error"):
    """Return the errors of a result after time 0, in units of its standard errors."""
    return ((result[name] - exact[name]) / result[errors]).values[1:].ravel()


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_no_bias_shows_in_many_runs(name):
    result = simulate(CASES[name], method="guided", runs=100_000, seed=1)
    exact = simulate(CASES[name], method="cme", tol=1e-6)
    assert abs(z_scores(result, exact)).max() < 4
    assert error(result.mean_count, exact.mean_count) < 3e-3
    assert error(result.variance, exact.variance) < 0.02
    assert error(result.total_variance, exact.total_variance) < 0.02


def test_slabs_of_one_bin_keep_the_gain_and_bring_no_bias(monkeypatch):
    whole = simulate(PULSED, method="guided", runs=20_000, seed=1)
    monkeypatch.setattr(cost_model.SamplingCostModel, "max_bins", 1)
    cut = simulate(PULSED, method="guided", runs=20_000, seed=1)
    assert cut.gain > whole.gain / 2
    assert abs(z_scores(cut, simulate(PULSED, method="cme", tol=1e-6))).max() < 4


@pytest.mark.slow
def test_a_bad_guide_and_coarse_bins_cost_gain_but_bring_no_bias(monkeypatch):
    good = simulate(PULSED, method="guided", runs=2000, seed=1)
    monkeypatch.setattr(guide, "_flux_ratios", lambda fired, expected: 0.2 + 0 * fired)
    monkeypatch.setattr(guide, "series_degree", lambda *_: 1)
    monkeypatch.setattr(guide, "bin_edges", lambda start, end, *_: np.array([start, end]))
    bad = simulate(PULSED, method="guided", runs=100_000, seed=1)
    assert 1 < bad.gain < good.gain
    assert abs(z_scores(bad, simulate(PULSED, method="cme", tol=1e-6))).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "least"), [(16, 0.9), (200, 0.93)])
def test_the_intervals_cover_95_percent(runs, least):
    """Sample fifty copies of one network, side by side. Skewed noise makes the intervals of few runs a little short."""
    single = Model({"A": {"initial": 3}}, ["0 <-> A @ 6, 1", "2 A -> A @ 0.5"], run={"t_end": 1, "samples": 4})
    copies = Model(single.species, single.reactions, grid=Grid([50]), run=single.run)
    exact = simulate(single, method="cme")
    exact["total_mean"] = 50 * exact.total_mean
    results = [simulate(copies, method="guided", runs=runs, seed=seed) for seed in range(12)]
    assert least < np.mean([abs(z_scores(result, exact)) < 1.96 for result in results]) < 0.98
    assert 0.6 < np.std([z_scores(result, exact, "total_mean", "total_standard_error") for result in results]) < 1.4


def test_a_linear_network_needs_hardly_any_runs():
    species = {"A": {"scatter": 20, "diffusion": 50}, "B": {"initial": "x", "diffusion": 1}}
    model = Model(species, ["A <-> B @ 3 * x, 1", "B -> 0 @ 0.5"], grid=Grid([5]), run={"t_end": 1, "samples": 3})
    result = simulate(model, method="guided", runs=32, seed=1)
    assert error(result.mean_count, simulate(model, method="mak", tol=1e-6).mean_count) < 3e-3
    assert result.gain > 1000


@pytest.mark.slow
def test_the_gain_is_that_of_the_means_themselves():
    truth = simulate(ring(), method="guided", runs=20_000, seed=0)

    def squared_error(method):
        means = (simulate(ring(), method=method, runs=64, seed=seed).mean_count for seed in range(1, 9))
        return sum(((mean - truth.mean_count) ** 2)[1:].sum(["time", "x"]) for mean in means)

    assert truth.gain > 10
    assert (squared_error("ssa") / squared_error("guided")).min() == pytest.approx(truth.gain, rel=0.5)


@pytest.mark.parametrize(
    ("start", "reactions", "t_end"),
    [
        (
            {"X": 30, "Y": 10},
            ["X -> 2 X @ 1", "X + Y -> 2 Y @ 0.05", "Y -> 0 @ 1", "0 -> Y @ 0.5", "2 X -> X @ 1e-3"],
            60,
        ),
        ({"X": 0.5}, ["X -> 2 X @ 20", "2 X -> X @ 1"], 4),
        ({"X": 20}, ["2 X <-> 3 X @ 0.15, 0.0015", "0 <-> X @ 22, 3.5"], 10),
    ],
    ids=["oscillator", "extinction", "bistable"],
)
def test_it_is_never_worse_than_plain_sampling(start, reactions, t_end):
    model = Model({name: {"initial": value} for name, value in start.items()}, reactions)
    plain, guided = (simulate(model, method=one, t_end=t_end, samples=9, runs=300, seed=1) for one in ("ssa", "guided"))
    assert (guided.standard_error <= 1.05 * np.sqrt(guided.variance / 300) + 0.05 * plain.standard_error).all()
    assert (abs(guided.mean_count - plain.mean_count) < 4 * np.hypot(plain.standard_error, guided.standard_error)).all()


def test_sums_stay_intact():
    species = {"E": {"scatter": 4, "diffusion": 1}, "S": {"initial": 2, "diffusion": 1}, "ES": {}}
    model = Model(species, ["E + S <-> ES @ 4, 1", "ES -> E @ 1"], grid=Grid([5]), outputs={"enzyme": "E + ES"})
    result = simulate(model, method="guided", t_end=2, samples=4, runs=64, seed=1)
    means = result.mean_count
    np.testing.assert_allclose(result.total_mean.sel(total="enzyme"), 4, rtol=1e-12)
    np.testing.assert_allclose(result.total_standard_error.sel(total="enzyme"), 0, atol=1e-7)
    np.testing.assert_allclose(means.sel(species="enzyme"), means.sel(species=["E", "ES"]).sum("species"))
    np.testing.assert_allclose(result.total_mean, means.sum("x"), atol=1e-12)
    np.testing.assert_allclose(means[0].sel(species="S"), 2)


@pytest.mark.parametrize("runs", [2, 3, 5])
def test_the_fewest_runs_give_finite_results(runs):
    result = simulate(ring(), method="guided", runs=runs, seed=1)
    assert all(np.isfinite(values).all() for values in result.values())


def test_a_switch_just_beside_an_output():
    model = Model({"A": {}}, ["0 -> A @ 3 * (t > 0.5 + 1e-9)"])
    result = simulate(model, method="guided", t_end=1, samples=3, runs=20, seed=1)
    np.testing.assert_allclose(result.mean_count[:, 0], [0, 0, 1.5], atol=1e-4)


def test_a_seed_gives_one_result_on_any_threads():
    first = simulate(ring(), method="guided", runs=200)
    for threads in (1, 3):
        assert_same(first, simulate(ring(), method="guided", runs=200, seed=first.seed, threads=threads), 0)


def test_a_guide_that_cannot_repay_its_cost_is_dropped():
    model = Model({"A": {"initial": 1}, "B": {}}, ["A -> 0 @ 1", "B -> A @ 1e13"], grid=Grid([20]))
    result = simulate(model, method="guided", t_end=1, samples=2, runs=100, seed=1)
    assert "plain runs" in result.notes
    np.testing.assert_allclose(result.standard_error, np.sqrt(result.variance / 100))


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.01, 3])
def test_the_series_is_the_matrix_exponential(step):
    """Five species in a cycle take two vectors, and have complex eigenvalues."""
    species = {f"S{a}": {"diffusion": 1 + a} for a in range(5)}
    model = Model(species, [f"S{a} -> S{(a + 1) % 5} @ 2 + x" for a in range(5)], grid=Grid([3]))
    system = planned(model, "ssa", t_end=1)[0].system
    hops = np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    cycle = np.roll(np.eye(5), 1, axis=0) - np.eye(5)
    matrix = np.kron(hops, np.diag(np.arange(1, 6))) + np.kron(np.diag([2.5, 3.5, 4.5]), cycle)
    linear = linear_operator.build_operator(system)
    work = linear_operator.SeriesWorkspace.empty(system, linear)
    linear_operator.linearise(linear, work, system.rates.constant, np.ones(5), np.ones((3, 5)), np.zeros((3, 0)))
    radius = linear_operator.spectral_radius(linear, work)
    growth = guide._growth_rate(linear, work, radius, guide.series_degree(radius * step))
    degree = guide.series_degree(radius * step, growth)
    start = np.random.default_rng(0).random((3, 5))
    work.inputs[-1, :, :5] = start
    linear_operator.apply_series(linear, work, guide._series(radius * step, degree), radius)
    assert radius >= abs(np.linalg.eigvals(matrix)).max()
    np.testing.assert_allclose(work.inputs[-1, :, :5].ravel(), expm(matrix * step) @ start.ravel(), atol=5e-3)


def test_bins_shrink_towards_an_output():
    lengths = np.diff(timeline.bin_edges(1, 2, 2, radius=1000, longest=0.3, grading=timeline.COARSE))
    assert lengths.sum() == pytest.approx(1)
    assert 0 < lengths[-1] <= 2.5 / 1000
    assert lengths.max() <= 0.3
    assert len(lengths) < 10
