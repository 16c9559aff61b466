"""Runs that have not seen a reaction that matters must not pass judgement, nor claim a small error."""

import numpy as np
import pytest
from support import binding

from rdsbr import Grid, Model, RdsbrWarning, check, simulate

pytestmark = pytest.mark.usefixtures("still_clock")

RUN = {"t_end": 2, "samples": 3}


def catalysed(reaction="3 A -> 3 A + P @ 2e6", start=None):
    """A stays Poisson with a mean of 0.004, so three meet in about one run in ten million."""
    species = {"A": (start or {"initial": 0.004}) | {"diffusion": 1}, "P": {"diffusion": 1}}
    return Model(species, {"turn": "0 <-> P @ 1, 1", "burst": reaction}, grid=Grid([2]), run=RUN)


CLUSTER_TOTAL = 2 * (1 + 2e6 * 0.004**3) * (1 - np.exp(-2))
THRESHOLD = catalysed("0 -> P @ 1.2e7 * (A > 2.5)")
SWITCH = Model({"G": {}, "P": {}}, ["0 -> G @ 1e-9", "G -> G + P @ 2e8", "0 <-> P @ 1, 1"], run=RUN)
# Here only the first step is rare. Its one firing starts a growth that makes P.
SEED = Model({"X": {}, "P": {}}, ["0 -> X @ 1e-9", "X -> 2 X @ 11", "X -> X + P @ 1", "0 <-> P @ 1, 1"], run=RUN)
# The rate equations see next to nothing of the second step, since the two molecules are only ever made together.
PAIRS = Model({"A": {}, "P": {}}, ["0 -> 2 A @ 1e-9", "A -> 0 @ 3", "2 A -> 2 A + P @ 6e8", "0 <-> P @ 1, 1"], run=RUN)


@pytest.mark.parametrize("seed", [1, 2])
def test_accuracy_keeps_a_closure_that_the_runs_cannot_test(seed):
    with pytest.warns(RdsbrWarning, match="cannot test the result, since 'burst'"):
        result = simulate(catalysed(), accuracy="1%", seed=seed, runs=100_000)
    assert result.total_mean.sel(total="P")[-1] == pytest.approx(CLUSTER_TOTAL, rel=1e-3)
    assert (result.accuracy_met, result.error_bound) == (0, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("model", [THRESHOLD, SWITCH, SEED, PAIRS], ids=["threshold", "switch", "seed", "pairs"])
def test_the_same_for_other_kinds_of_rare_event(model):
    with pytest.warns(RdsbrWarning, match="Accuracy not reached"):
        result = simulate(model, method="pair", accuracy="1%", seed=1, runs=20_000)
    assert (result.method, result.accuracy_met) == ("pair", 0)


@pytest.mark.slow
@pytest.mark.parametrize("model", [catalysed(), SWITCH, PAIRS], ids=["cluster", "switch", "pairs"])
def test_check_is_undecided(model):
    outcome = check(model, method="pair", seed=1, runs=20_000)
    assert outcome.verdict == outcome.variance_verdict == "undecided"
    assert "Rare reaction" in str(outcome)


@pytest.mark.parametrize("method", ["ssa", "guided"])
def test_sampling_says_what_its_standard_errors_leave_out(method):
    with pytest.warns(RdsbrWarning, match="Rare reaction: 'burst'.*'P' by about") as raised:
        result = simulate(catalysed(), method=method, runs=20_000, seed=1)
    stated = float(str(raised[0].message).split("by about ")[1].split(". ")[0])
    assert stated == pytest.approx(CLUSTER_TOTAL - 2 * (1 - np.exp(-2)), rel=0.05)
    assert result.total_mean.sel(total="P")[-1] + stated == pytest.approx(CLUSTER_TOTAL, rel=0.03)


def test_the_warning_counts_the_firings_among_molecules_that_are_made_together():
    """Pairs appear at 2e-9 and are lost at the rate 6, so P is made at 0.2 (1 - exp(-6 t)) more."""
    with pytest.warns(RdsbrWarning, match="Rare reaction.*'P' by about") as raised:
        simulate(PAIRS, method="ssa", runs=20_000, seed=1)
    stated = float(str(raised[0].message).split("by about ")[1].split(". ")[0])
    exact = 0.2 * (1 - np.exp(-2) - (np.exp(-2) - np.exp(-12)) / 5)
    # The estimate errs on the safe side: it lets a pair last as long as one molecule, which is twice too long.
    assert exact < stated < 3 * exact


def test_a_rare_reaction_that_changes_little_is_no_obstacle():
    result = simulate(catalysed("3 A -> 3 A + P @ 1e4", {"initial": 0.004}), accuracy="2%", seed=1, method="guided")
    assert result.accuracy_met
    assert result.error_bound > 1e4 * 0.004**3


def test_a_closure_is_still_convicted_of_a_reaction_that_cannot_happen():
    """One molecule cannot meet itself, but the rate equations let it."""
    species = {"A": {"scatter": 1, "diffusion": 1}, "P": {"diffusion": 1}}
    model = Model(species, ["0 <-> P @ 1, 1", "2 A -> 2 A + P @ 1000"], grid=Grid([40]), run=RUN)
    assert check(model, method="mak", seed=1, runs=2000).verdict == "off"


GENE = Model({"G": {"count": 1}, "P": {}}, ["G -> G + P @ 1000", "P -> 0 @ 1"], run=RUN)


@pytest.mark.parametrize("model", [GENE, binding(), binding(Grid([6]))])
@pytest.mark.parametrize("method", ["ssa", "guided"])
def test_a_few_runs_of_a_usual_model_raise_no_warning(model, method):
    assert not simulate(model, method=method, runs=8, seed=1).warnings
