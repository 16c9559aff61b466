import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import binom, poisson
from support import assert_same, assert_samples_agree, error, ring

from rdsbr import Grid, InputError, Model, RunError, simulate
from rdsbr.solvers.sampling.random_numbers import uniform


def test_marginals_are_poisson_for_immigration_and_death():
    result = simulate(Model({"A": {}}, ["0 <-> A @ 40, 1"]), method="cme", t_end=2, samples=3)
    expected = poisson.pmf(result["count"], 40 * (1 - np.exp(-2)))
    np.testing.assert_allclose(result.probability[-1, 0], expected, atol=1e-9)
    assert 0 < result.lost_probability < 1e-10


def test_conservation_laws_keep_the_state_space_small():
    result = simulate(Model({"A": {"count": 30}, "B": {}}, ["A <-> B @ 1, 1"]), method="cme", t_end=1, samples=2)
    assert result.states <= 31
    np.testing.assert_allclose(
        result.probability[-1, 1], binom.pmf(result["count"], 30, (1 - np.exp(-2)) / 2), atol=1e-9
    )


def test_a_generator_written_by_hand():
    n = np.arange(40)
    generator = (
        np.diag(np.full(39, 2.0), -1)
        + np.diag((0.3 * n * (n - 1))[2:], 2)
        + np.diag((0.01 * n * (n - 1) * (n - 2))[1:], 1)
    )
    chance = expm(1.5 * (generator - np.diag(generator.sum(axis=0)))) @ poisson.pmf(n, 3)
    model = Model({"A": {"initial": 3}}, ["0 -> A @ 2", "2 A -> 0 @ 0.3", "3 A -> 2 A @ 0.01"])
    result = simulate(model, method="cme", t_end=1.5, samples=2)
    assert result.mean_count[-1, 0] == pytest.approx(chance @ n, rel=1e-8)
    assert result.variance[-1, 0] == pytest.approx(chance @ n**2 - (chance @ n) ** 2, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ring(40), Model({name: {"initial": 500} for name in "ABCD"}, ["A + B -> C @ 1"])])
def test_too_many_states_are_refused(model):
    with pytest.raises(InputError, match="states.*--method guided"):
        simulate(model, method="cme", t_end=1)


SIDES = st.lists(st.sampled_from("AB"), max_size=3).map(lambda names: " + ".join(names) or "0")


@settings(max_examples=15)
@given(st.lists(st.tuples(SIDES, SIDES, st.floats(0.1, 1)), min_size=1, max_size=4), st.booleans(), st.integers(1, 2))
def test_sampling_agrees_with_the_master_equation(reactions, counted, size):
    """On random networks. A reaction of order 2 or 3 may not add molecules, or the network could blow up."""
    kept = [
        f"{left} -> {right} @ {rate}" for left, right, rate in reactions if "+" not in left or len(right) <= len(left)
    ]
    species = {"A": {"count" if counted else "initial": 2, "diffusion": 1}, "B": {"initial": "x"}}
    model = Model(species, kept, grid=Grid([size], boundary="absorbing"), run={"t_end": 0.2, "samples": 2, "tol": 0.1})
    exact = simulate(model, method="cme")
    sampled = assert_samples_agree(model, exact)
    assert error(sampled.variance, exact.variance) < 0.08


@pytest.mark.slow
def test_sampling_with_many_species_and_very_uneven_rates():
    names = [f"S{index}" for index in range(11)]
    species = {name: {"diffusion": 0.2 * index} for index, name in enumerate(names)}
    reactions = [f"S0 -> {name} @ {3 ** (index - 4)}" for index, name in enumerate(names[1:])] + [
        "0 -> S0 @ 20 * (x + y + z < 2)"
    ]
    model = Model(species, reactions, grid=Grid([3, 2, 2]), run={"t_end": 0.5, "samples": 2})
    assert_samples_agree(model, simulate(model, method="mak", tol=1e-6), slack=0.01)


@pytest.mark.slow
def test_sampling_of_smooth_rates_in_time_and_space():
    model = Model(
        {"A": {}},
        ["0 -> A @ 5 * (1 + sin(7 * t + x))", "A -> 0 @ sqrt(t)"],
        grid=Grid([2]),
        run={"t_end": 2, "samples": 4},
    )
    exact = simulate(model, method="mak", tol=1e-6)
    assert error(assert_samples_agree(model, exact, runs=100_000).variance, exact.variance) < 0.01


def test_a_seed_gives_one_result_on_any_threads():
    first = simulate(ring(), method="ssa", runs=500)
    assert_same(first, simulate(ring(), method="ssa", runs=500, seed=first.seed, threads=3), 0)
    assert_same(first, simulate(ring(), method="ssa", runs=500, seed=first.seed, threads=1), 0)
    assert (first.mean_count != simulate(ring(), method="ssa", runs=500, seed=first.seed + 1).mean_count).any()
    np.testing.assert_allclose(first.standard_error, np.sqrt(first.variance / 500))


def test_the_inlined_generator_is_numpys():
    generator = np.random.Generator(np.random.SFC64(5))
    stream = tuple(generator.bit_generator.state["state"]["state"])
    with np.errstate(over="ignore"):
        for expected in generator.random(20):
            value, stream = uniform.py_func(stream)
            assert value == expected


def test_sampling_refuses_what_would_never_end():
    with pytest.raises(RunError, match="events.*--method pair"):
        simulate(Model({"A": {}}, ["0 <-> A @ 1e14, 1"]), method="ssa", t_end=1, runs=2)
