"""The intervals of errors, on made-up groups whose truth is known."""

import numpy as np
import pytest

from rdsbr.workflows.comparison import Error, noise_bound, sampled_error

TRIALS = 200


def groups_around_one(random, count, shared):
    """With noise of each cell's own, and noise that all cells share."""
    return 1 + 0.2 * (random.standard_normal((count, 4, 10)) + shared * random.standard_normal((count, 1, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("count", [8, 16])
@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("true_error", [0, 0.02, 0.2])
def test_the_intervals_cover_the_true_error(true_error, shared, count):
    random = np.random.default_rng(0)
    missed = 0
    for trial in range(TRIALS):
        signs = random.choice([-1, 1] if trial % 2 else [1], (4, 10))
        found = sampled_error(1 + true_error * signs, groups_around_one(random, count, shared), 10**6)
        missed += not found.low <= true_error <= found.high
    assert missed <= 0.04 * TRIALS


def test_many_cells_show_an_error_far_below_the_noise_of_each():
    groups = np.random.default_rng(0).normal(1, 0.4, (16, 10, 20_000))  # the mean of each cell has a noise of 10%
    assert 0.005 < sampled_error(np.full(groups.shape[1:], 1.005), groups, 10**6).high < 0.04


@pytest.mark.parametrize("shared", [0, 1])
def test_the_bound_on_the_noise_holds_and_is_not_far_above_it(shared):
    random = np.random.default_rng(0)
    ratios = []
    for _ in range(TRIALS):
        groups = groups_around_one(random, 16, shared)
        ratios.append(abs(groups.mean(axis=0) - 1).mean() / noise_bound(groups, groups.std(axis=0, ddof=1) / 4, 10**6))
    assert 0.3 < np.median(ratios) < np.quantile(ratios, 0.97) < 1


def test_runs_that_all_agree_prove_little_when_they_are_few():
    assert sampled_error(np.ones((1, 1)), np.ones((8, 1, 1)), runs=8).high > 0.3


def test_how_errors_are_shown():
    errors = [(0.1, 0.1, 0.1), (0.1, 0.05, 0.2), (0.1, 0, 0.2), (0.5, 0, 3), (np.nan, 0, np.inf)]
    shown = ["10.00%", "10.00% [5.00%, 20.00%]", "under 20.00%", "unknown", "unknown"]
    assert [str(Error(*one)) for one in errors] == shown
