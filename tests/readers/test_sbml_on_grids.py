"""These tests check where the reactions of an SBML file take place on a grid, and how its amounts start there."""

import numpy as np
import pytest
from sbml_cells import RUN, Cell, models, totals
from scipy.linalg import expm

from rdsbr import InputError, RdsbrWarning, simulate


@pytest.mark.parametrize("store", ["box(6, 3, 8, 7)", "box(6, 3, 7, 7) or box(2, 7, 6, 8)"], ids=["thick", "thin"])
def test_a_store_that_lies_against_the_nucleus(store):
    space = f'grid.shape = [10, 10]\nzones = {{ nucleus = "box(2, 3, 6, 7)", store = "{store}" }}'
    compartments = {"cyt": ("grid", 76), "nuc": ("nucleus", 16), "er": ("store", 8)}
    species = {"C": ("cyt", 76), "E": ("er", 0), "N": ("nuc", 0)}
    model = models(Cell(space, compartments, species, [("C", "E", "C"), ("C", "N", "0.5 * C")]), diffusion=1e5)[0]
    mean, _ = totals(model, "EN", method="mak", tol=1e-5)
    np.testing.assert_allclose(mean[-1], 76 * (1 - np.exp(-1.5)) * np.array([2, 1]) / 3, rtol=2e-3)


def line(reactions, species, sizes=(10, 10, 0)):
    """Return a line with a bath, the cytosol and perhaps a nucleus, of these lengths."""
    bath, cyt, nucleus = sizes
    space = f'grid.shape = [{sum(sizes)}]\nzones = {{ outside = "x < {bath}", nucleus = "x > {bath + cyt}" }}'
    compartments = {"bath": ("outside", bath), "cyt": ("grid", cyt)}
    if nucleus:
        compartments["nuc"] = ("nucleus", nucleus)
    return Cell(space, compartments, species, reactions)


@pytest.mark.parametrize("sizes", [(10, 6, 0), (3, 6, 0), (10, 6, 8)])
@pytest.mark.parametrize(
    "entry", [("F", "A", "2 * F"), ("", "A", "2 * F"), ("", "A", "inflow"), ("", "AF", "10")], ids=str
)
def test_a_boundary_species_acts_at_the_surface_of_its_compartment(entry, sizes):
    cell = line([entry, ("A", "", "A")], {"F": ("bath", 5), "A": ("cyt", 0)}, sizes)
    result = simulate(models(cell, diffusion=1, rules={"inflow": "2 * F"})[0], method="mak", tol=1e-6, **RUN)
    hops = np.eye(6, k=1) + np.eye(6, k=-1)
    generator = hops - np.diag(hops.sum(axis=0) + 1)
    exact = np.linalg.solve(generator, (expm(generator) - np.eye(6))[:, 0]) * 10
    np.testing.assert_allclose(result.mean_count.sel(species="A")[-1, sizes[0] : sizes[0] + 6], exact, atol=1e-4)


def test_a_boundary_species_out_of_reach_acts_throughout_and_a_floating_one_is_refused():
    def nuclear_source(modifier):
        return line([("", "A", f"2 / (1 + {modifier})")], {modifier: ("bath", 1), "A": ("nuc", 0)}, (2, 2, 4))

    with pytest.warns(RdsbrWarning, match="compartment of 'F' has no place, or does not touch"):
        result = simulate(models(nuclear_source("F"), diffusion=0)[0], method="mak", **RUN)
    np.testing.assert_allclose(result.mean_count.sel(species="A")[-1, 4:], 0.25, rtol=1e-6)
    with pytest.raises(InputError, match="reaction 'step0': it joins the compartments bath, nuc, which do not meet"):
        models(nuclear_source("M"), diffusion=0)


def pairs(amount):
    species = {"A": ("cell", amount), "B": ("cell", 2)}
    return Cell("grid = { shape = [3], spacing = 0.5 }", {"cell": ("grid", 1.5)}, species, [("AB", "", "A * B")])


def test_two_pairs_bind_to_the_last_molecule():
    mean, variance = totals(models(pairs(2), diffusion=10)[0], "AB", method="cme", t_end=20)
    np.testing.assert_allclose([mean[-1], variance[-1], variance[0]], 0, atol=1e-5)


def test_sbr_runs_from_rounded_counts_and_says_so():
    model = models(pairs(2.5), diffusion=1)[0]
    with pytest.warns(RdsbrWarning, match="Rounded start: sbr-m .* poisson = true"):
        mean, variance = totals(model, "A", method="sbr-m", t_end=0.1)
    assert (mean[0, 0], variance[0, 0]) == pytest.approx((2.5, 3 * (5 / 6) * (1 / 6)))
    mean, variance = totals(model, "A", t_end=0.1)
    assert (mean[0, 0], variance[0, 0]) == pytest.approx((2.5, 0.25))


def test_a_flat_network_starts_from_rounded_counts_and_says_so():
    with pytest.warns(RdsbrWarning, match="Rounded start: a flat network"):
        flat = models(pairs(3), diffusion=1)[0].flatten()
    assert totals(flat, ["A_0", "A_1", "A_2"], method="mak")[0][0] == pytest.approx([1, 1, 1])


def test_a_species_that_the_model_file_confines_keeps_its_concentration():
    cell = pairs(6)._replace(space=pairs(6).space + '\nzones.left = "x < 1"\nspecies.A.confined_to = "left"')
    mean, variance = totals(models(cell, diffusion=1)[0], "A", method="lna")
    assert (mean[0, 0], variance[0, 0]) == pytest.approx((4, 0))
