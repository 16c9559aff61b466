"""With the file's sizes and fast diffusion, generated SBML networks on grids do what their files do."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sbml_cells import Cell, models, totals
from scipy import ndimage

# The laws of reactions between A, B and the boundary species F, which may lie in any compartments.
LINEAR = [("A", "B", "k * A"), ("A", "B", "k * A - 0.5 * B"), ("F", "A", "k * F"), ("A", "F", "k * A")]
LINEAR += [("A", "", "0.3 * k * F * A"), ("F", "A", "k * F - A"), ("", "B", "0.3 * k * A")]
BINDING = [("AB", "B", "0.3 * k * A * B"), ("A", "", "0.3 * k * A * B"), ("AA", "B", "0.2 * k * A * (A - 1)")]
GENERAL = [("A", "B", "k * A / (1 + A)"), ("", "A", "k / (1 + B)"), ("A", "", "k * A / (1 + F + B)")]
GENERAL += [("A", "B", "k * (A - B) / (1 + A + B)"), ("A", "", "0.1 * k"), ("", "B", "k * (A + 1) / (A + B + 2)")]

SHAPE = (8, 6)


@st.composite
def boxes(draw, within=(0, 0, *SHAPE)):
    left, bottom = (draw(st.integers(within[axis], within[axis + 2] - 2)) for axis in range(2))
    return left, bottom, draw(st.integers(left + 2, within[2])), draw(st.integers(bottom + 2, within[3]))


def mask_of(box):
    mask = np.zeros(SHAPE, bool)
    mask[box[0] : box[2], box[1] : box[3]] = True
    return mask


def touch(first, second):
    return bool((ndimage.binary_dilation(first) & second).any())


@st.composite
def layouts(draw):
    """Return the text of a space with two boxes, its compartments, and the pairs of those that touch.

    The store lies in the nucleus or beside it. Either may touch the other, or the walls.
    """
    nucleus = draw(boxes())
    free = [(nucleus[2], 0, *SHAPE), (0, 0, nucleus[0], SHAPE[1]), (0, nucleus[3], *SHAPE), nucleus]
    store = draw(boxes(draw(st.sampled_from([box for box in free if min(box[2] - box[0], box[3] - box[1]) >= 2]))))
    masks = {"er": mask_of(store), "nuc": mask_of(nucleus) & ~mask_of(store)}
    masks["cyt"] = ~(masks["er"] | masks["nuc"])
    assume(all(ndimage.label(mask)[1] == 1 for mask in masks.values()))
    space = f'grid.shape = {list(SHAPE)}\nzones = {{ nucleus = "box{nucleus}", store = "box{store}" }}'
    targets = {"cyt": "grid", "nuc": "nucleus", "er": "store"}
    compartments = {name: (target, float(masks[name].sum())) for name, target in targets.items()}
    touching = [pair for pair in combinations(masks, 2) if touch(*(masks[name] for name in pair))]
    if around := draw(st.sampled_from([None, "grid", "store"])):
        space += f'\nsurfaces.membrane.around = "{around}"'
        left, bottom, right, top = store if around == "store" else (0, 0, *SHAPE)
        compartments["pm"] = ("membrane", 2.0 * (right - left + top - bottom))
        edge = np.pad(np.zeros((SHAPE[0] - 2, SHAPE[1] - 2), bool), 1, constant_values=True)
        lining = ndimage.binary_dilation(masks["er"]) if around == "store" else edge
        touching += [("pm", name) for name, mask in masks.items() if (mask & lining).any()]
    return space, dict(draw(st.permutations(list(compartments.items())))), touching


@st.composite
def cells(draw, laws, amounts=(0, 1, 2, 3, 0.5, 2.3)):
    space, compartments, touching = draw(layouts())
    species, reactions = {}, []
    for _ in range(draw(st.integers(2, 3))):
        first, second = draw(st.permutations(draw(st.sampled_from(touching))))
        where = {"A": first, "B": draw(st.sampled_from([second, first])), "F": draw(st.sampled_from([second, first]))}
        reactants, products, law = draw(st.sampled_from(laws))
        names = {role: f"{role}_{place}" for role, place in where.items() if role in reactants + products + law}
        for role, name in names.items():
            species.setdefault(name, (where[role], 2 if role == "F" else draw(st.sampled_from(amounts))))
        law = law.translate(str.maketrans(names | {"k": str(draw(st.sampled_from([0.5, 1.5])))}))
        reactions.append(([names[role] for role in reactants], [names[role] for role in products], law))
    return Cell(space, compartments, species, reactions)


@pytest.mark.slow
@settings(max_examples=20)
@given(cells(LINEAR + BINDING + GENERAL[:3], amounts=(0, 1, 2, 0.5)))
def test_the_limit_of_fast_diffusion_is_the_file(cell):
    on_grid, alone, _ = models(cell, diffusion=1e5)  # a membrane that spans several zones still diffuses between them
    method = "cme" if all("/" not in law for *_, law in cell.reactions) else "lna"
    mixed = totals(on_grid, cell.floating, method=method, well_mixed=True, tol=1e-6)
    np.testing.assert_allclose(mixed, totals(alone, cell.floating, method=method, tol=1e-6), atol=1e-3)


@pytest.mark.slow
@settings(max_examples=8)
@given(cells(LINEAR))
def test_linear_networks_have_the_means_and_variances_of_the_file(cell):
    on_grid, alone, _ = models(cell, diffusion=5000)
    mean, variance = totals(on_grid, cell.floating, method="lna", tol=1e-3)
    exact_mean, exact_variance = totals(alone, cell.floating, method="cme")
    np.testing.assert_allclose(mean, exact_mean, rtol=0.01, atol=0.002)
    np.testing.assert_allclose(variance, exact_variance, rtol=0.01, atol=0.005)


@pytest.mark.slow
@settings(max_examples=10)
@given(cells(GENERAL + BINDING[:2], amounts=(1, 3, 2.3)))
def test_general_laws_have_the_means_of_libroadrunner(cell):
    roadrunner = pytest.importorskip("roadrunner")
    on_grid, _, text = models(cell, diffusion=10_000)
    expected = roadrunner.RoadRunner(text).simulate(0, 1, 3, selections=cell.floating)
    mean, _ = totals(on_grid, cell.floating, method="mak", tol=1e-4)
    np.testing.assert_allclose(mean, np.array(expected), rtol=0.01, atol=0.002)


@pytest.mark.slow
@settings(max_examples=4)
@given(cells(BINDING, amounts=(1, 2, 2.3)))
def test_sampled_binding_has_the_means_and_variances_of_the_file(cell):
    runs = 1500
    on_grid, alone, _ = models(cell, diffusion=1000)
    mean, variance = totals(on_grid, cell.floating, method="ssa", runs=runs, seed=1)
    exact_mean, exact_variance = totals(alone, cell.floating, method="cme")
    assert (abs(mean - exact_mean) <= 4 * np.sqrt(abs(exact_variance) / runs) + 0.01 * exact_mean + 1e-6).all()
    # The variance of a sample variance is (m4 - v^2) / runs. For Poisson counts, that is (v + 2 v^2) / runs.
    spread = np.sqrt((abs(exact_variance) + 2 * exact_variance**2) / runs)
    assert (abs(variance - exact_variance) <= 4 * spread + 1e-6).all()
